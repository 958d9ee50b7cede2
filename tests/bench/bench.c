/*
 * The benchmark's floor and its client.
 *
 *   bench ADDRESS floor                  serve a method that does nothing
 *   bench ADDRESS MODE ROUNDS [LOW HIGH] RAIL...
 *
 * A round is one call to the floor and one of MODE. It prints the microseconds of each, and
 * CLOCK_MONOTONIC at its end.
 *
 *   get    read a property
 *   set    SetVoltage on all RAILs at once, to LOW and HIGH in turn
 *   slow   the same, 50 times a second
 *   hold   UpdateHold on the rail, with LOW and HIGH in turn as the floor
 *   edge   short the rail, and wait for the signal that says so
 */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <systemd/sd-bus.h>
#include <time.h>
#include <unistd.h>

#define PERIOD_US 20000
#define FLOOR "io.floor", "/", "io.floor"
#define RAIL(path) "io.vregd1", path, "io.vregd1.Rail"
#define SIMULATOR(path) "io.vregd1", path, "io.vregd1.Simulator"

static sd_bus *bus;
static int outstanding;
static const char *awaited_state;

static void check(int result)
{
	if (result >= 0)
		return;
	fprintf(stderr, "bench: %s\n", strerror(-result));
	exit(1);
}

static double now(void)
{
	struct timespec t;

	clock_gettime(CLOCK_MONOTONIC, &t);
	return t.tv_sec * 1e6 + t.tv_nsec / 1e3;
}

static void finish(void)
{
	while (outstanding) {
		int busy = sd_bus_process(bus, NULL);

		check(busy ?: sd_bus_wait(bus, UINT64_MAX));
	}
}

static int nothing(sd_bus_message *call, void *data, sd_bus_error *error)
{
	return sd_bus_reply_method_return(call, "u", 0);
}

static int replied(sd_bus_message *reply, void *data, sd_bus_error *error)
{
	check(-sd_bus_message_get_errno(reply));
	outstanding--;
	return 0;
}

/* State, when it has changed, is the first of the properties. */
static int changed(sd_bus_message *signal, void *data, sd_bus_error *error)
{
	const char *name, *value;

	check(sd_bus_message_skip(signal, "s"));
	check(sd_bus_message_enter_container(signal, 'a', "{sv}"));
	if (sd_bus_message_read(signal, "{sv}", &name, "s", &value) > 0 && !strcmp(name, "State") &&
	    !strcmp(value, awaited_state))
		outstanding--;
	return 0;
}

static void await_state(const char *state)
{
	awaited_state = state;
	outstanding++;
	finish();
}

int main(int argc, char **argv)
{
	static const sd_bus_vtable floor[] = {
		SD_BUS_VTABLE_START(0),
		SD_BUS_METHOD("Nothing", "u", "u", nothing, SD_BUS_VTABLE_UNPRIVILEGED),
		SD_BUS_VTABLE_END,
	};
	const char *mode = argv[2], *path = argv[argc - 1];
	sd_bus_message *reply;
	uint64_t hold = 0;
	uint32_t voltage;

	check(sd_bus_new(&bus));
	check(sd_bus_set_address(bus, argv[1]));
	check(sd_bus_set_bus_client(bus, 1));
	check(sd_bus_start(bus));
	if (!strcmp(mode, "floor")) {
		check(sd_bus_add_object_vtable(bus, NULL, "/", "io.floor", floor, NULL));
		check(sd_bus_request_name(bus, "io.floor", 0));
		outstanding = 1;
		finish();
	}
	if (!strcmp(mode, "edge"))
		check(sd_bus_match_signal(bus, NULL, NULL, path, NULL, "PropertiesChanged", changed, NULL));
	if (!strcmp(mode, "hold")) {
		check(sd_bus_call_method(bus, RAIL(path), "Hold", NULL, &reply, "uus", atoi(argv[5]), 0,
					 "bench"));
		check(sd_bus_message_read(reply, "t", &hold));
	}

	for (int round = 0; round < atoi(argv[3]); round++) {
		double start = now(), middle, end;

		check(sd_bus_call_method(bus, FLOOR, "Nothing", NULL, NULL, "u", 0));
		middle = now();
		if (!strcmp(mode, "get")) {
			check(sd_bus_get_property_trivial(bus, RAIL(path), "Voltage", NULL, 'u', &voltage));
		} else if (!strcmp(mode, "hold")) {
			check(sd_bus_call_method(bus, RAIL(path), "UpdateHold", NULL, NULL, "tuu", hold,
						 atoi(argv[4 + round % 2]), 0));
		} else if (!strcmp(mode, "set") || !strcmp(mode, "slow")) {
			voltage = atoi(argv[4 + round % 2]);
			for (int n = 6; n < argc; n++, outstanding++)
				check(sd_bus_call_method_async(bus, NULL, RAIL(argv[n]), "SetVoltage",
							       replied, NULL, "u", voltage));
			finish();
		} else {
			check(sd_bus_call_method(bus, SIMULATOR(path), "Inject", NULL, NULL, "sa{sv}",
						 "short-circuit", 0));
			await_state("fault");
		}
		end = now();
		printf("%.1f %.1f %.1f\n", middle - start, end - middle, end);
		if (!strcmp(mode, "edge")) {
			check(sd_bus_call_method(bus, SIMULATOR(path), "Remove", NULL, NULL, "s",
						 "short-circuit"));
			await_state("on");
		}
		if (!strcmp(mode, "slow") && end - start < PERIOD_US)
			usleep(PERIOD_US - (end - start));
	}
	return 0;
}
