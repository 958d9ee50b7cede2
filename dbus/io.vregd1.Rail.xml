<!DOCTYPE node PUBLIC "-//freedesktop//DTD D-BUS Object Introspection 1.0//EN"
  "http://www.freedesktop.org/standards/dbus/1.0/introspect.dtd">
<node>
  <!--
    One regulator's output, at /io/vregd1/rail/NAME. In NAME, each byte outside [A-Za-z0-9_] is
    written as "_" and two lower-case hex digits. Voltages are microvolts, and frequencies hertz.

    Calls that change a rail run in the order of their arrival, and succeed only once the hardware
    got there. Properties come from memory, and a ramp signals their changes once, at its end.
    A rail with the capability "kernel" refuses every such call with NotSupported.
  -->
  <interface name="io.vregd1.Rail">
    <!--
      Sets the standing request, which outlives the caller. Rounds up to the chip's grid, enters
      internal mode, ramps, and returns the voltage reached. A hold's floor raises it, and a hold's
      ceiling refuses it with Conflict. A rail that is off keeps it for the next start and returns
      0. A call that fails leaves the earlier request standing.

      The ceiling of each of the rail's clocks comes down before the voltage, and goes up before
      the reply. If a clock does not follow, the call fails with Timeout and the voltage stays.
    -->
    <method name="SetVoltage">
      <arg name="voltage" type="u" direction="in"/>
      <arg name="reached" type="u" direction="out"/>
    </method>

    <!-- SetVoltage as a dry run: each write's voltage, and the wait after it in microseconds. -->
    <method name="PlanVoltage">
      <arg name="voltage" type="u" direction="in"/>
      <arg name="steps" type="a(ut)" direction="out"/>
    </method>

    <!--
      Starts what the rail needs, then the rail, and returns at power-good and the standing
      voltage. A failed start turns off again what it turned on. Idempotent.
    -->
    <method name="Enable"/>

    <!--
      Turns the rail off, with the others on its enable line, unless a hold or a running dependant
      needs one of them. Returns after their discharge_time. Idempotent.
    -->
    <method name="Disable"/>

    <!--
      Turns off all that needs the rail, from the leaves up, and then the rail. It is one operation,
      like a profile: a hold on any of them refuses it, and a failure rolls it back. The caller
      needs the right to each. Returns the rails that were on, in that order. Idempotent.
    -->
    <method name="DisableWithDependants">
      <arg name="rails" type="as" direction="out"/>
    </method>

    <!--
      Keeps the rail on and inside a window (0 is no bound) until Release, or until the caller
      disconnects. Returns once that is true. The window snaps inward to the chip's grid. A rail
      that was off goes off again after its last hold. On an always-on rail, a holder that
      vanishes leaves its floor in the standing request.
    -->
    <method name="Hold">
      <arg name="min" type="u" direction="in"/>
      <arg name="max" type="u" direction="in"/>
      <arg name="reason" type="s" direction="in"/>
      <arg name="id" type="t" direction="out"/>
      <arg name="voltage" type="u" direction="out"/>
    </method>

    <!-- Moves the window of the caller's own hold. A call that fails leaves the old window. -->
    <method name="UpdateHold">
      <arg name="id" type="t" direction="in"/>
      <arg name="min" type="u" direction="in"/>
      <arg name="max" type="u" direction="in"/>
      <arg name="voltage" type="u" direction="out"/>
    </method>

    <!-- Ends the caller's own hold. The hold is gone even if the rail then fails to follow. -->
    <method name="Release">
      <arg name="id" type="t" direction="in"/>
    </method>

    <!--
      Hold, for a client that reconnects. The caller makes up a key of 1 to 64 characters. If its
      process has a hold with that key on the rail, through any connection, the new hold takes that
      one's place and id. So the call can be repeated. Such a hold also outlasts its message bus by
      5 s, so the rail does not drop if the process comes back in that time.
    -->
    <method name="HoldByKey">
      <arg name="min" type="u" direction="in"/>
      <arg name="max" type="u" direction="in"/>
      <arg name="reason" type="s" direction="in"/>
      <arg name="key" type="s" direction="in"/>
      <arg name="id" type="t" direction="out"/>
      <arg name="voltage" type="u" direction="out"/>
    </method>

    <!--
      Release, for the hold that the caller's process has by that key, if any. The caller needs the
      right to the rail. Idempotent.
    -->
    <method name="ReleaseByKey">
      <arg name="key" type="s" direction="in"/>
    </method>

    <!--
      "internal" (the chip's own code) or "external" (the resistor divider), by way of the
      divider's voltage. External is refused if that voltage lies outside the limits or a hold,
      and on a part that has no divider.
    -->
    <method name="SetRegulationMode">
      <arg name="mode" type="s" direction="in"/>
    </method>

    <!--
      "hiccup" or "latchoff"; a TPS56x20 also takes "latchoff-overvoltage" and
      "latchoff-undervoltage", and a TPS6287x "current-limit". A rail that is off keeps it for the
      next start.
    -->
    <method name="SetFaultResponse">
      <arg name="response" type="s" direction="in"/>
    </method>

    <!-- Light-load mode, where the part has one. A rail that is off keeps it for the next start. -->
    <method name="SetEcoMode">
      <arg name="on" type="b" direction="in"/>
    </method>

    <!-- Restarts a latched rail, or says why it cannot. Does nothing to a healthy one. -->
    <method name="ClearFault"/>

    <!--
      Reads the hardware now, after any ramp under way. Returns the properties, and where a sensor
      answers, MeasuredVoltage (x, microvolts), MeasuredCurrent (x, microamperes) and Temperature
      (x, millidegrees Celsius). RaisedFor (as) is there if coupled rails, or the dropouts of rails
      that it feeds, keep it above its request and its holds. It names them.
    -->
    <method name="GetStatus">
      <arg name="status" type="a{sv}" direction="out"/>
    </method>

    <!-- The name in the configuration. -->
    <property name="Name" type="s" access="read"/>
    <!-- The part, in lower case. -->
    <property name="Chip" type="s" access="read"/>
    <!-- The rail that feeds this one, or empty. -->
    <property name="Supply" type="s" access="read"/>
    <!-- Further rails that must be good first. -->
    <property name="After" type="as" access="read"/>
    <!-- Whether the daemon refuses to turn the rail off. -->
    <property name="AlwaysOn" type="b" access="read"/>
    <!--
      What the part and its wiring offer, among: voltage, regulation-mode, read-back, enable,
      power-good, latchoff, eco-mode, thermal, voltage-sensor, current-sensor, temperature-sensor,
      clock (it feeds one), kernel (a kernel driver owns it, and vregd only watches). A kernel
      rail may fill Thermal from its driver's flags without having the capability.
    -->
    <property name="Capabilities" type="as" access="read"/>
    <!-- The lower limit, on the chip's grid. -->
    <property name="MinVoltage" type="u" access="read"/>
    <!-- The upper limit, on the chip's grid. -->
    <property name="MaxVoltage" type="u" access="read"/>
    <!-- The pitch of the chip's grid, or its widest gap; 0 for a fixed or a kernel rail. -->
    <property name="VoltageStep" type="u" access="read"/>
    <!--
      How else it is wired. An entry is there only if it applies:
      SharesEnable, SharesPowerGood (as): the other rails on that line. FaultFlag (b).
      EnabledBy (s), StartsAfter (as), StartDelayUs (t), DischargeTimeUs (t), OffAtShutdown (b).
      PowerStageOnly (b): its supply feeds no more than that. Dropout (u).
      CoupledWith (s), and MinOffset and MaxOffset (i) for this rail minus that one.
      SettlingUpUs, SettlingDownUs (t). WarnCurrent, CriticalCurrent (u, microamperes).
      Pwm (s): its chip and channel. AsleepVoltage (u): what system suspend forces on it.
      States (au): the voltages that its select lines offer. Variant (s), Bank (u).
      Regulator (s): the kernel's name for it.
    -->
    <property name="Wiring" type="a{sv}" access="read"/>
    <!-- For each clock that it feeds: rising frequencies, each with the least voltage for it. -->
    <property name="OperatingPoints" type="a{sa(tu)}" access="read"/>

    <!--
      off, starting, on, fault (out of regulation, may recover), latched (off until ClearFault) or
      unavailable (cannot be reached, so nothing is known). With no pin to say otherwise, a rail
      that can be reached is on.
    -->
    <property name="State" type="s" access="read"/>
    <!-- Why, for people. -->
    <property name="StateReason" type="s" access="read"/>
    <!--
      What is amiss now. Each entry is a kind, the rail to see to, and words for people. Programs
      should go by the kind, and let new kinds pass:
      fault (it may recover by itself), needs-clear (in fault until ClearFault), latched,
      unavailable, start-failed (it is off since), stuck-on (it will not go off),
      kernel-off (it is always_on, and the kernel has it off),
      needs (it is down because of the rail that is named), waiting (for a delay to pass),
      blocked (it cannot start or reach its voltage), thermal and current (it is too high, or
      was when the rail failed), mismatch (the sensor disagrees),
      sensor (one fails), clock (one fails, or does not follow its ceiling).
    -->
    <property name="Concerns" type="a(sss)" access="read"/>
    <!-- What the chip is set to; 0 when it is off or that is unknown. -->
    <property name="Voltage" type="u" access="read"/>
    <!--
      The standing request. Until someone makes one, it is the voltage that was found, on the grid.
    -->
    <property name="RequestedVoltage" type="u" access="read"/>
    <!-- Who made the standing request and how, for people; empty if nobody has. -->
    <property name="RequestedBy" type="s" access="read"/>
    <!--
      How Voltage is known: readback (from the chip, the PWM, the select lines or the kernel),
      commanded (written to a chip that cannot be read), assumed, fixed (the resistor divider sets
      it) or unknown.
    -->
    <property name="VoltageSource" type="s" access="read"/>
    <!-- internal, external or unknown. A part that has no divider is always internal. -->
    <property name="RegulationMode" type="s" access="read"/>
    <!-- A value of SetFaultResponse, or unknown. -->
    <property name="FaultResponse" type="s" access="read"/>
    <!-- on, off or unknown. -->
    <property name="EcoMode" type="s" access="read"/>
    <!-- For each hold: Id (t), Min (u), Max (u), Reason (s), Uid (u), Pid (u). -->
    <property name="Holds" type="aa{sv}" access="read"/>
    <!-- The rail's own faults and power-good glitches since boot; its supply's do not count. -->
    <property name="FaultCount" type="t" access="read"/>
    <!-- good, bad or unknown. -->
    <property name="PowerGood" type="s" access="read"/>
    <!-- ok, warning, shutdown or unknown. -->
    <property name="Thermal" type="s" access="read"/>
    <!-- The same for the current, by warn_current and critical_current. -->
    <property name="Load" type="s" access="read"/>
    <!-- The ceiling of each clock that it feeds; 0 while that is unknown. -->
    <property name="Clocks" type="a{st}" access="read"/>
    <!-- Who changed the rail last and how, for people; empty if nobody has. -->
    <property name="LastChange" type="s" access="read"/>
  </interface>
</node>
