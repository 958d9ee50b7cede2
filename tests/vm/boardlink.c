// SPDX-License-Identifier: GPL-2.0
/*
 * boardlink: an I2C adapter and multiplexer, GPIO chips and hwmon devices whose
 * far side is a userspace board model holding /dev/boardlink open. Each read or
 * write of that node is one struct message; boardlink.py is the other end.
 */
#include <linux/delay.h>
#include <linux/gpio/driver.h>
#include <linux/hwmon.h>
#include <linux/i2c.h>
#include <linux/i2c-mux.h>
#include <linux/irq.h>
#include <linux/kfifo.h>
#include <linux/miscdevice.h>
#include <linux/module.h>
#include <linux/platform_device.h>
#include <linux/poll.h>

#define LINES 32
#define LINES_WITH_IRQ 28
#define OUTPUT_ONLY_LINE 27
#define SHIFT_LINES 8	/* the far side numbers them from LINES on */
#define CHANNELS 4
#define MUX_CHANNELS 2

enum { TRANSFER = 1, DRIVE, SENSE, PLUG, READING, INTERVAL };
enum { ADAPTER, GPIOCHIP, HWMON };
enum { LOW, HIGH, FLOATING };
enum { VOLTAGE, CURRENT, TEMPERATURE, QUANTITIES };

struct message {
	u64 ns;
	s32 value;
	u8 kind, unit, write_len, read_len;
	u8 data[8];
};

static DEFINE_KFIFO(outbox, struct message, 1024);
static DEFINE_SPINLOCK(outbox_lock);
static DECLARE_WAIT_QUEUE_HEAD(outbox_wait);
static struct miscdevice link;
/* The lines that have been driven since the far side last found nothing to do. */
static unsigned long unsettled;
static DECLARE_WAIT_QUEUE_HEAD(settled);

static void post(struct message *m)
{
	m->ns = ktime_get_ns();
	spin_lock(&outbox_lock);
	kfifo_in(&outbox, m, 1);
	if (m->kind == DRIVE)
		set_bit(m->unit, &unsettled);
	spin_unlock(&outbox_lock);
	wake_up_interruptible(&outbox_wait);
}

/* I2C: one write, one read, or a write then a read. */

static DECLARE_COMPLETION(answered);
static struct message answer;
static struct i2c_adapter adapter;
static bool plugged;

static int transfer(struct i2c_adapter *adap, struct i2c_msg *msgs, int count)
{
	struct i2c_msg *last = &msgs[count - 1];
	struct message m = { .kind = TRANSFER, .unit = msgs->addr };

	if (count > 2 || (count == 2 && !(last->flags & I2C_M_RD)) ||
	    msgs->len > sizeof(m.data) || last->len > sizeof(m.data))
		return -EOPNOTSUPP;
	if (!(msgs->flags & I2C_M_RD)) {
		m.write_len = msgs->len;
		memcpy(m.data, msgs->buf, msgs->len);
	}
	if (last->flags & I2C_M_RD)
		m.read_len = last->len;

	reinit_completion(&answered);
	post(&m);
	if (!wait_for_completion_timeout(&answered, 5 * HZ))
		return -ETIMEDOUT;
	if (answer.value)
		return -answer.value;
	memcpy(last->buf, answer.data, m.read_len);
	return count;
}

static u32 functionality(struct i2c_adapter *adap)
{
	return I2C_FUNC_I2C | I2C_FUNC_SMBUS_EMUL;
}

static const struct i2c_algorithm algorithm = {
	.master_xfer = transfer,
	.functionality = functionality,
};

/* A negative number unplugs. Unplugging waits until /dev/i2c-N is closed. */
static int plug_adapter(int number)
{
	int err;

	if (plugged)
		i2c_del_adapter(&adapter);
	plugged = false;
	if (number < 0)
		return 0;
	adapter = (struct i2c_adapter){
		.owner = THIS_MODULE, .algo = &algorithm, .nr = number,
		.name = "boardlink-i2c", .dev.parent = link.this_device,
	};
	err = i2c_add_numbered_adapter(&adapter);
	plugged = !err;
	return err;
}

/*
 * A multiplexer with one control byte, a bit for each channel. Debian builds the
 * kernel's i2c-mux core, which does all the rest, but no driver for such a chip.
 */

static int mux_write(struct i2c_mux_core *mux, u8 byte)
{
	struct i2c_msg msg = { .addr = to_i2c_client(mux->dev)->addr, .len = 1, .buf = &byte };

	return min(__i2c_transfer(mux->parent, &msg, 1), 0);
}

static int mux_select(struct i2c_mux_core *mux, u32 channel)
{
	return mux_write(mux, BIT(channel));
}

static int mux_deselect(struct i2c_mux_core *mux, u32 channel)
{
	return mux_write(mux, 0);
}

static int mux_probe(struct i2c_client *client)
{
	struct i2c_mux_core *mux = i2c_mux_alloc(client->adapter, &client->dev, MUX_CHANNELS,
						 0, 0, mux_select, mux_deselect);
	int channel, err = 0;

	if (!mux)
		return -ENOMEM;
	i2c_set_clientdata(client, mux);
	for (channel = 0; channel < MUX_CHANNELS && !err; channel++)
		err = i2c_mux_add_adapter(mux, 0, channel, 0);
	if (err)
		i2c_mux_del_adapters(mux);
	return err;
}

static void mux_remove(struct i2c_client *client)
{
	i2c_mux_del_adapters(i2c_get_clientdata(client));
}

static const struct i2c_device_id mux_ids[] = { { "boardlink-mux" }, {} };
static struct i2c_driver mux_driver = {
	.driver.name = "boardlink-mux", .id_table = mux_ids,
	.probe_new = mux_probe, .remove = mux_remove,
};

/* GPIO: a released line floats again, as on many SoCs. */

static char *names[LINES];
module_param_array(names, charp, NULL, 0444);
static unsigned int delay_ms;	/* of each read, as behind a slow expander */
module_param(delay_ms, uint, 0644);
static unsigned long is_output, driven, sensed;
static unsigned int trigger[LINES];

static void drive(unsigned int line, int state)
{
	struct message m = { .kind = DRIVE, .unit = line, .value = state };

	assign_bit(line, &is_output, state != FLOATING);
	assign_bit(line, &driven, state == HIGH);
	post(&m);
}

static int get_direction(struct gpio_chip *gc, unsigned int line)
{
	return test_bit(line, &is_output) ? GPIO_LINE_DIRECTION_OUT : GPIO_LINE_DIRECTION_IN;
}

static void release(struct gpio_chip *gc, unsigned int line)
{
	if (test_bit(line, &is_output))
		drive(line, FLOATING);
}

static int direction_input(struct gpio_chip *gc, unsigned int line)
{
	if (line == OUTPUT_ONLY_LINE)
		return -EIO;
	release(gc, line);
	return 0;
}

static int direction_output(struct gpio_chip *gc, unsigned int line, int value)
{
	drive(line, value ? HIGH : LOW);
	return 0;
}

static void set(struct gpio_chip *gc, unsigned int line, int value)
{
	drive(line, value ? HIGH : LOW);
}

static int get(struct gpio_chip *gc, unsigned int line)
{
	if (delay_ms)
		msleep(delay_ms);
	if (test_bit(line, &is_output))
		return test_bit(line, &driven);
	/* Only the far side knows where a line goes when it is let go. */
	wait_event_timeout(settled, !test_bit(line, &unsettled), 5 * HZ);
	return test_bit(line, &sensed);
}

static int irq_set_type(struct irq_data *d, unsigned int type)
{
	trigger[irqd_to_hwirq(d)] = type;
	return 0;
}

static void irq_noop(struct irq_data *d) {}

static const struct irq_chip irq_chip = {
	.name = "boardlink", .irq_set_type = irq_set_type,
	.irq_mask = irq_noop, .irq_unmask = irq_noop,
	.flags = IRQCHIP_IMMUTABLE, GPIOCHIP_IRQ_RESOURCE_HELPERS,
};

static void irq_valid_lines(struct gpio_chip *gc, unsigned long *mask, unsigned int lines)
{
	bitmap_clear(mask, LINES_WITH_IRQ, LINES - LINES_WITH_IRQ);
}

static struct gpio_chip gpio;
static bool gpio_plugged;
static const struct gpio_chip gpio_template = {
	.label = "boardlink-gpio", .owner = THIS_MODULE, .base = -1,
	.ngpio = LINES, .names = (const char *const *)names, .can_sleep = true,
	.get_direction = get_direction, .direction_input = direction_input,
	.direction_output = direction_output, .get = get, .set = set, .free = release,
	.irq = { .handler = handle_simple_irq, .threaded = true,
		 .init_valid_mask = irq_valid_lines },
};

/*
 * Linux 6.1 keeps the number of a chip that was removed while in use, and from
 * then on crashes if a chip with named lines is added. Above 0 there are none.
 */
static int plug_gpiochip(int number)
{
	int err;

	if (gpio_plugged)
		gpiochip_remove(&gpio);
	gpio_plugged = false;
	if (number < 0)
		return 0;
	gpio = gpio_template;
	if (number > 0)
		gpio.names = NULL;
	gpio.parent = link.this_device;
	gpio_irq_chip_set_chip(&gpio.irq, &irq_chip);
	err = gpiochip_add_data(&gpio, NULL);
	gpio_plugged = !err;
	return err;
}

/* A shift register such as the 74HC595: it has no inputs, and reads back its latch. */

static int shift_get(struct gpio_chip *gc, unsigned int line)
{
	return get(gc, LINES + line);
}

static void shift_set(struct gpio_chip *gc, unsigned int line, int value)
{
	set(gc, LINES + line, value);
}

static int shift_output(struct gpio_chip *gc, unsigned int line, int value)
{
	return direction_output(gc, LINES + line, value);
}

/* A real one keeps its latch, but the next test must find its rail on. */
static void shift_release(struct gpio_chip *gc, unsigned int line)
{
	release(gc, LINES + line);
}

static struct gpio_chip shift = {
	.label = "boardlink-shift", .owner = THIS_MODULE, .base = -1,
	.ngpio = SHIFT_LINES, .can_sleep = true, .direction_output = shift_output,
	.get = shift_get, .set = shift_set, .free = shift_release,
};

static void sense(unsigned int line, bool level)
{
	unsigned int irq = gpio_plugged && line < LINES ? irq_find_mapping(gpio.irq.domain, line) : 0;

	if (test_bit(line, &sensed) == level)
		return;
	assign_bit(line, &sensed, level);
	if (irq && trigger[line] & (level ? IRQ_TYPE_EDGE_RISING : IRQ_TYPE_EDGE_FALLING))
		handle_nested_irq(irq);
}

/* hwmon: in0-3 (mV), curr1-4 (mA), temp1-4 (millidegrees Celsius). */

static long readings[QUANTITIES * CHANNELS];
static long update_interval;	/* milliseconds; it is the far side that caches */
static struct device *hwmon;

static umode_t visible(const void *data, enum hwmon_sensor_types type, u32 attr, int channel)
{
	return 0444;
}

static int read_label(struct device *dev, enum hwmon_sensor_types type, u32 attr,
		      int channel, const char **label)
{
	static const char *const labels[CHANNELS] = { "first", "second", "third", "fourth" };

	*label = labels[channel];
	return 0;
}

static int read_sensor(struct device *dev, enum hwmon_sensor_types type, u32 attr,
		       int channel, long *value)
{
	int quantity = type == hwmon_in ? VOLTAGE : type == hwmon_curr ? CURRENT : TEMPERATURE;

	*value = type == hwmon_chip ? update_interval : readings[quantity * CHANNELS + channel];
	return *value == S32_MIN ? -EIO : 0;
}

#define FOUR(x) x, x, x, x
static const struct hwmon_channel_info *channels[] = {
	HWMON_CHANNEL_INFO(chip, HWMON_C_UPDATE_INTERVAL),
	HWMON_CHANNEL_INFO(in, FOUR(HWMON_I_INPUT)),
	HWMON_CHANNEL_INFO(curr, FOUR(HWMON_C_INPUT)),
	HWMON_CHANNEL_INFO(temp, FOUR(HWMON_T_INPUT | HWMON_T_LABEL)),
	NULL
};
static const struct hwmon_ops hwmon_ops = {
	.is_visible = visible, .read = read_sensor, .read_string = read_label,
};
static const struct hwmon_chip_info hwmon_info = { .ops = &hwmon_ops, .info = channels };

static struct device *add_hwmon(const char *name)
{
	return hwmon_device_register_with_info(link.this_device, name, NULL, &hwmon_info, NULL);
}

static int plug_hwmon(int number)
{
	if (!IS_ERR_OR_NULL(hwmon))
		hwmon_device_unregister(hwmon);
	if (number > 0)
		add_hwmon("decoy");
	hwmon = number < 0 ? NULL : add_hwmon("boardlink");
	return PTR_ERR_OR_ZERO(hwmon);
}

/* The same temp1 from an old driver, whose attributes are those of its parent device. */

static ssize_t name_show(struct device *dev, struct device_attribute *attr, char *buf)
{
	return sysfs_emit(buf, "boardlink_old\n");
}

static ssize_t temp1_input_show(struct device *dev, struct device_attribute *attr, char *buf)
{
	return sysfs_emit(buf, "%ld\n", readings[TEMPERATURE * CHANNELS]);
}

static ssize_t update_interval_show(struct device *dev, struct device_attribute *attr, char *buf)
{
	return sysfs_emit(buf, "%ld\n", update_interval);
}

static DEVICE_ATTR_RO(name);
static DEVICE_ATTR_RO(temp1_input);
static DEVICE_ATTR_RO(update_interval);
static struct attribute *old_attrs[] = {
	&dev_attr_name.attr, &dev_attr_temp1_input.attr, &dev_attr_update_interval.attr, NULL
};
ATTRIBUTE_GROUPS(old);

static int add_old_hwmon(void)
{
	struct platform_device *parent = platform_device_register_simple("boardlink-old", -1, NULL, 0);

	return PTR_ERR_OR_ZERO(parent) ?: sysfs_create_groups(&parent->dev.kobj, old_groups) ?:
	       PTR_ERR_OR_ZERO(hwmon_device_register(&parent->dev));
}

static int plug(int device, int number)
{
	if (device == ADAPTER)
		return plug_adapter(number);
	return device == GPIOCHIP ? plug_gpiochip(number) : plug_hwmon(number);
}

/* /dev/boardlink: one message for each read or write. */

static ssize_t link_read(struct file *file, char __user *buf, size_t size, loff_t *pos)
{
	struct message m;
	bool idle;

	if (size < sizeof(m))
		return -EINVAL;
	spin_lock(&outbox_lock);
	idle = !kfifo_out(&outbox, &m, 1);
	if (idle)
		unsettled = 0;
	spin_unlock(&outbox_lock);
	if (idle) {
		wake_up(&settled);
		return -EAGAIN;
	}
	return copy_to_user(buf, &m, sizeof(m)) ? -EFAULT : sizeof(m);
}

static ssize_t link_write(struct file *file, const char __user *buf, size_t size, loff_t *pos)
{
	struct message m;

	if (size != sizeof(m) || copy_from_user(&m, buf, size))
		return -EINVAL;
	if (m.kind == TRANSFER) {
		answer = m;
		complete(&answered);
	} else if (m.kind == SENSE && m.unit < LINES + SHIFT_LINES) {
		sense(m.unit, m.value);
	} else if (m.kind == READING && m.unit < ARRAY_SIZE(readings)) {
		readings[m.unit] = m.value;
	} else if (m.kind == INTERVAL) {
		update_interval = m.value;
	} else if (m.kind == PLUG) {
		return plug(m.unit, m.value) ?: size;
	} else {
		return -EINVAL;
	}
	return size;
}

static __poll_t link_poll(struct file *file, poll_table *wait)
{
	poll_wait(file, &outbox_wait, wait);
	return kfifo_is_empty(&outbox) ? 0 : EPOLLIN;
}

static const struct file_operations link_ops = {
	.owner = THIS_MODULE, .read = link_read, .write = link_write, .poll = link_poll,
};
static struct miscdevice link = {
	.minor = MISC_DYNAMIC_MINOR, .name = "boardlink", .fops = &link_ops,
};

/* The module lives as long as its throw-away guest, so it has no exit path. */
static int __init boardlink_init(void)
{
	return misc_register(&link) ?: plug_hwmon(0) ?: add_old_hwmon() ?: plug_gpiochip(0) ?:
	       gpiochip_add_data(&shift, NULL) ?: i2c_add_driver(&mux_driver);
}
module_init(boardlink_init);
MODULE_DESCRIPTION("I2C, GPIO and hwmon devices answered from userspace");
MODULE_LICENSE("GPL");
