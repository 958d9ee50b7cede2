/*
 * A short version of governor.py with sd-bus. It raises the rail "core" once, and lowers it again.
 *
 *   cc governor.c -o governor $(pkg-config --cflags --libs libsystemd)
 */
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <systemd/sd-bus.h>

#define CORE "io.vregd1", "/io/vregd1/rail/core", "io.vregd1.Rail"

static sd_bus_error error = SD_BUS_ERROR_NULL;

static void check(int result)
{
	if (result >= 0)
		return;
	fprintf(stderr, "governor: %s\n", error.message ? error.message : "no system bus");
	exit(1);
}

static void set_clock(int mhz)
{
	printf("%d MHz\n", mhz);
}

int main(void)
{
	sd_bus_message *reply;
	uint32_t voltage;
	uint64_t hold;
	sd_bus *bus;

	/* The hold lasts as long as this connection. */
	check(sd_bus_open_system(&bus));
	check(sd_bus_call_method(bus, CORE, "Hold", &error, &reply, "uus", 1130000, 0, "governor"));
	check(sd_bus_message_read(reply, "tu", &hold, &voltage));
	sd_bus_message_unref(reply);
	check(sd_bus_call_method(bus, CORE, "SetVoltage", &error, NULL, "u", 900000));
	set_clock(1400);

	set_clock(600);
	check(sd_bus_call_method(bus, CORE, "UpdateHold", &error, NULL, "tuu", hold, 900000, 0));
	check(sd_bus_call_method(bus, CORE, "Release", &error, NULL, "t", hold));
	sd_bus_flush_close_unref(bus);
	return 0;
}
