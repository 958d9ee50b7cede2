// SPDX-License-Identifier: GPL-2.0
/*
 * boardlink: an I2C adapter and multiplexer, GPIO chips, hwmon devices, a PWM
 * chip, clocks and regulators whose far side is a userspace board model holding
 * /dev/boardlink open. Each read or write of that node is one struct message;
 * boardlink.py is the other end.
 */
#include <linux/cpufreq.h>
#include <linux/cred.h>
#include <linux/delay.h>
#include <linux/devfreq.h>
#include <linux/gpio/driver.h>
#include <linux/hwmon.h>
#include <linux/i2c.h>
#include <linux/i2c-mux.h>
#include <linux/irq.h>
#include <linux/kfifo.h>
#include <linux/miscdevice.h>
#include <linux/module.h>
#include <linux/platform_device.h>
#include <linux/pm_opp.h>
#include <linux/pm_qos.h>
#include <linux/poll.h>
#include <linux/pwm.h>
#include <linux/regulator/driver.h>
#include <linux/version.h>

/* Debian 12 has Linux 6.1, and Debian 13 has 6.12. */
#define LINUX_6_1 (LINUX_VERSION_CODE < KERNEL_VERSION(6, 2, 0))

#if LINUX_6_1
#define i2c_mux_add_adapter(mux, number, channel) i2c_mux_add_adapter(mux, number, channel, 0)
#endif

#define LINES 32
#define LINES_WITH_IRQ 28
#define OUTPUT_ONLY_LINE 27
#define SHIFT_LINES 8	/* the far side numbers them from LINES on */
#define CHANNELS 4
#define MUX_CHANNELS 2
#define PWM_CHANNELS 3	/* a kernel driver has the last */
#define POINTS 16
#define DEVFREQ_UNIT 255	/* a cpufreq policy's unit is its number */

enum { TRANSFER = 1, DRIVE, SENSE, PLUG, READING, INTERVAL, DUTY, CLOCK, CEILING };
enum { ADAPTER, GPIOCHIP, HWMON, PWM, CPUFREQ, DEVFREQ, REGULATORS };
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

static unsigned int lost;	/* messages for which there was no room */
module_param(lost, uint, 0444);

static void post(struct message *m)
{
	spin_lock(&outbox_lock);
	m->ns = ktime_get_ns();
	lost += !kfifo_in(&outbox, m, 1);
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
		err = i2c_mux_add_adapter(mux, 0, channel);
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
	.remove = mux_remove,
#if LINUX_6_1
	.probe_new = mux_probe,
#else
	.probe = mux_probe,
#endif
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

/* Remove the platform device, and for a number of 0 or more make it anew. */
static int replug(struct platform_device **device, const char *name, int number)
{
	platform_device_unregister(*device);
	*device = number < 0 ? NULL : platform_device_register_simple(name, -1, NULL, 0);
	return PTR_ERR_OR_ZERO(*device);
}

/* PWM: the channels are found as these parameters say, as a bootloader leaves them. */

static unsigned int pwm_period, pwm_duty;	/* ns; stopped if the period is 0 */
module_param(pwm_period, uint, 0644);
module_param(pwm_duty, uint, 0644);
static unsigned int pwm_delay_ms;	/* after each change, so that a kill can land in a ramp */
module_param(pwm_delay_ms, uint, 0644);
static struct pwm_state pwm_states[PWM_CHANNELS];

static int pwm_apply(struct pwm_chip *chip, struct pwm_device *pwm, const struct pwm_state *state)
{
	struct message m = { .kind = DUTY, .unit = pwm->hwpwm, .value = state->duty_cycle };
	u32 period = state->period;

	memcpy(m.data, &period, sizeof(period));
	m.data[4] = state->polarity == PWM_POLARITY_INVERSED;
	m.data[5] = state->enabled;
	pwm_states[pwm->hwpwm] = *state;
	post(&m);
	if (pwm_delay_ms)
		msleep(pwm_delay_ms);
	return 0;
}

static int pwm_read(struct pwm_chip *chip, struct pwm_device *pwm, struct pwm_state *state)
{
	*state = pwm_states[pwm->hwpwm];
	return 0;
}

static const struct pwm_ops pwm_ops = {
	.apply = pwm_apply, .get_state = pwm_read,
};

#if LINUX_6_1
static struct pwm_chip *devm_pwmchip_alloc(struct device *dev, unsigned int channels, size_t extra)
{
	struct pwm_chip *chip = devm_kzalloc(dev, sizeof(*chip), GFP_KERNEL);

	if (!chip)
		return ERR_PTR(-ENOMEM);
	chip->dev = dev;
	chip->npwm = channels;
	return chip;
}
#endif

static int pwm_probe(struct platform_device *device)
{
	struct pwm_chip *chip = devm_pwmchip_alloc(&device->dev, PWM_CHANNELS, 0);
	int channel, err;

	if (IS_ERR(chip))
		return PTR_ERR(chip);
	chip->ops = &pwm_ops;
	for (channel = 0; channel < PWM_CHANNELS; channel++)
		pwm_states[channel] = (struct pwm_state){
			.period = pwm_period, .duty_cycle = pwm_duty, .enabled = pwm_period,
		};
	err = devm_pwmchip_add(&device->dev, chip);
	if (err)
		return err;
	/* As a kernel consumer has it. Linux 6.12 gives a module no way to ask without firmware. */
	chip->pwms[PWM_CHANNELS - 1].label = "pwm-regulator";
	set_bit(PWMF_REQUESTED, &chip->pwms[PWM_CHANNELS - 1].flags);
	return 0;
}

/* Clocks: each starts at its lowest frequency, and a change lands after clock_delay_ms. */

static unsigned int clock_delay_ms;
module_param(clock_delay_ms, uint, 0644);
static bool clock_stuck;	/* every change fails */
module_param(clock_stuck, bool, 0644);

static int change_clock(u8 unit, u64 hertz)
{
	struct message m = { .kind = CLOCK, .unit = unit };

	if (clock_stuck)
		return -EIO;
	if (clock_delay_ms)
		msleep(clock_delay_ms);
	memcpy(m.data, &hertz, sizeof(hertz));
	post(&m);
	return 0;
}

/* PM QoS tells of each new ceiling, in kHz and in the context of the program that wrote it. */
struct ceiling {
	struct notifier_block block;
	u8 unit;
};

static int ceiling_changed(struct notifier_block *block, unsigned long khz, void *unused)
{
	struct message m = {
		.kind = CEILING, .unit = container_of(block, struct ceiling, block)->unit,
		.value = khz, .data = { uid_eq(current_euid(), GLOBAL_ROOT_UID) },
	};

	post(&m);
	return NOTIFY_OK;
}

/* cpufreq: like cpufreq-dt, a platform driver. One policy for all CPUs, or one for each. */

static unsigned int policy_khz[POINTS], cpu_points;
module_param_array(policy_khz, uint, &cpu_points, 0644);
static bool policy_per_cpu;
module_param(policy_per_cpu, bool, 0644);
static struct cpufreq_frequency_table cpu_table[POINTS + 1];
static DEFINE_PER_CPU(unsigned int, khz);
static struct ceiling policy_ceilings[NR_CPUS];

static unsigned int policy_of(unsigned int cpu)
{
	return policy_per_cpu ? cpu : 0;
}

static int policy_init(struct cpufreq_policy *policy)
{
	struct ceiling *ceiling = &policy_ceilings[policy_of(policy->cpu)];

	*ceiling = (struct ceiling){ { ceiling_changed }, policy_of(policy->cpu) };
	policy->driver_data = ceiling;
	policy->freq_table = cpu_table;
	policy->cpuinfo.transition_latency = 50 * NSEC_PER_USEC;
	if (!policy_per_cpu)
		cpumask_setall(policy->cpus);
	return freq_qos_add_notifier(&policy->constraints, FREQ_QOS_MAX, &ceiling->block);
}

#if LINUX_6_1
static int policy_exit(struct cpufreq_policy *policy)
#else
static void policy_exit(struct cpufreq_policy *policy)
#endif
{
	struct ceiling *ceiling = policy->driver_data;

	freq_qos_remove_notifier(&policy->constraints, FREQ_QOS_MAX, &ceiling->block);
#if LINUX_6_1
	return 0;
#endif
}

static int policy_set(struct cpufreq_policy *policy, unsigned int index)
{
	unsigned int number = policy_of(policy->cpu), target = cpu_table[index].frequency;
	int err = change_clock(number, target * 1000ULL);

	if (!err)
		per_cpu(khz, number) = target;
	return err;
}

static unsigned int policy_get(unsigned int cpu)
{
	return per_cpu(khz, policy_of(cpu));
}

static struct cpufreq_driver cpu_clock_driver = {
	.name = "boardlink", .init = policy_init, .exit = policy_exit,
	.target_index = policy_set, .get = policy_get,
	.verify = cpufreq_generic_frequency_table_verify, .attr = cpufreq_generic_attr,
};

static void cpufreq_remove(void *unused)
{
	cpufreq_unregister_driver(&cpu_clock_driver);
}

static int cpufreq_probe(struct platform_device *device)
{
	unsigned int i;

	for (i = 0; i < cpu_points; i++)
		cpu_table[i].frequency = policy_khz[i];
	cpu_table[i].frequency = CPUFREQ_TABLE_END;
	for_each_possible_cpu(i)
		per_cpu(khz, i) = policy_khz[0];
	return cpufreq_register_driver(&cpu_clock_driver) ?:
	       devm_add_action_or_reset(&device->dev, cpufreq_remove, NULL);
}

/* devfreq: a GPU under simple_ondemand, busy for gpu_load percent of the time. */

static unsigned long gpu_hz[POINTS];
static unsigned int gpu_points, gpu_load;
module_param_array(gpu_hz, ulong, &gpu_points, 0644);
module_param(gpu_load, uint, 0644);
static unsigned long gpu_rate;
static struct ceiling gpu_ceiling = { { ceiling_changed }, DEVFREQ_UNIT };

static int gpu_set(struct device *dev, unsigned long *hertz, u32 flags)
{
	struct dev_pm_opp *opp = devfreq_recommended_opp(dev, hertz, flags);
	int err;

	if (IS_ERR(opp))
		return PTR_ERR(opp);
	dev_pm_opp_put(opp);
	err = *hertz == gpu_rate ? 0 : change_clock(DEVFREQ_UNIT, *hertz);
	if (!err)
		gpu_rate = *hertz;
	return err;
}

static int gpu_status(struct device *dev, struct devfreq_dev_status *status)
{
	*status = (struct devfreq_dev_status){
		.busy_time = gpu_load, .total_time = 100, .current_frequency = gpu_rate,
	};
	return 0;
}

static void gpu_release(void *dev)
{
	dev_pm_qos_remove_notifier(dev, &gpu_ceiling.block, DEV_PM_QOS_MAX_FREQUENCY);
	dev_pm_opp_remove_all_dynamic(dev);
}

static int gpu_probe(struct platform_device *device)
{
	static struct devfreq_dev_profile profile;
	struct device *dev = &device->dev;
	int i, err = devm_add_action(dev, gpu_release, dev) ?:
		     dev_pm_qos_add_notifier(dev, &gpu_ceiling.block, DEV_PM_QOS_MAX_FREQUENCY);

	for (i = 0; i < gpu_points && !err; i++)
		err = dev_pm_opp_add(dev, gpu_hz[i], 0);
	gpu_rate = gpu_hz[0];
	profile = (struct devfreq_dev_profile){
		.initial_freq = gpu_rate, .polling_ms = 50, .timer = DEVFREQ_TIMER_DELAYED,
		.target = gpu_set, .get_dev_status = gpu_status,
	};
	return err ?: PTR_ERR_OR_ZERO(devm_devfreq_add_device(dev, &profile,
							      DEVFREQ_GOV_SIMPLE_ONDEMAND, NULL));
}

/* Regulators: vdd_log says what these parameters say. A negative one is an error to return. */

static int regulator_on = 1, regulator_errors;
module_param(regulator_on, int, 0644);
module_param(regulator_errors, int, 0644);

static int is_enabled(struct regulator_dev *rdev)
{
	return regulator_on;
}

static int get_error_flags(struct regulator_dev *rdev, unsigned int *flags)
{
	*flags = regulator_errors;
	return min(regulator_errors, 0);
}

static const struct regulator_ops mute_ops, telling_ops = {
	.is_enabled = is_enabled, .get_error_flags = get_error_flags,
};

#define FIXED(label, operations, microvolts) \
	{ .name = label, .ops = operations, .fixed_uV = microvolts, .n_voltages = 1, \
	  .type = REGULATOR_VOLTAGE, .owner = THIS_MODULE }
static const struct regulator_desc regulators[] = {
	FIXED("vdd_log", &telling_ops, 900000), FIXED("vcc_5v", &mute_ops, 5000000),
	FIXED("twice", &mute_ops, 1800000), FIXED("twice", &mute_ops, 3300000),
};

static int pmic_probe(struct platform_device *device)
{
	struct regulator_config config = { .dev = &device->dev };
	int i, err = 0;

	for (i = 0; i < ARRAY_SIZE(regulators) && !err; i++)
		err = PTR_ERR_OR_ZERO(devm_regulator_register(config.dev, &regulators[i], &config));
	return err;
}

static struct platform_driver drivers[] = {
	[PWM] = { .driver.name = "boardlink-pwm", .probe = pwm_probe },
	[CPUFREQ] = { .driver.name = "boardlink-cpufreq", .probe = cpufreq_probe },
	[DEVFREQ] = { .driver.name = "boardlink-gpu", .probe = gpu_probe },
	[REGULATORS] = { .driver.name = "boardlink-pmic", .probe = pmic_probe },
};

static int add_drivers(void)
{
	int device, err = 0;

	for (device = PWM; device < ARRAY_SIZE(drivers) && !err; device++)
		err = platform_driver_register(&drivers[device]);
	return err;
}

static int plug(int device, int number)
{
	static struct platform_device *devices[ARRAY_SIZE(drivers)];

	switch (device) {
	case ADAPTER:
		return plug_adapter(number);
	case GPIOCHIP:
		return plug_gpiochip(number);
	case HWMON:
		return plug_hwmon(number);
	case PWM ... REGULATORS:
		return replug(&devices[device], drivers[device].driver.name, number);
	}
	return -EINVAL;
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
	       gpiochip_add_data(&shift, NULL) ?: i2c_add_driver(&mux_driver) ?: add_drivers();
}
module_init(boardlink_init);
MODULE_DESCRIPTION("A board's devices, answered from userspace");
MODULE_LICENSE("GPL");
