<!DOCTYPE node PUBLIC "-//freedesktop//DTD D-BUS Object Introspection 1.0//EN"
  "http://www.freedesktop.org/standards/dbus/1.0/introspect.dtd">
<node>
  <!--
    One regulator's output, at /io/vregd1/rail/NAME. In NAME, each byte outside [A-Za-z0-9_] is
    written as "_" and two lower-case hex digits. Voltages are in microvolts, and frequencies in
    hertz. A chip's grid is the list of voltages that it can be set to.

    Calls that change a rail run in the order in which they arrive, and succeed only once the
    hardware has reached the requested state. A rail with the capability "kernel" refuses all such
    calls with NotSupported.

    Reading a property does not touch the hardware. The daemon signals the property changes of a
    ramp once, at the end of the ramp.
  -->
  <interface name="io.vregd1.Rail">
    <!--
      Sets the standing request, which stays after the caller exits. The daemon rounds the voltage
      up to the grid, puts the chip into internal mode, ramps, and returns the voltage reached. If a
      hold's floor is higher, the rail stays at that floor. If a hold's ceiling is lower, the call
      fails with Conflict. If the rail is off, the daemon keeps the request for the next start and
      returns 0. A failed call leaves the previous request in place.

      The daemon lowers the ceilings of the rail's clocks before it lowers the voltage, and raises
      them before it replies. If a clock does not slow down, the call fails with Timeout and the
      voltage does not change.
    -->
    <method name="SetVoltage">
      <arg name="voltage" type="u" direction="in"/>
      <arg name="reached" type="u" direction="out"/>
    </method>

    <!--
      A dry run of SetVoltage. Returns the voltage of each write, and the wait after that write in
      microseconds.
    -->
    <method name="PlanVoltage">
      <arg name="voltage" type="u" direction="in"/>
      <arg name="steps" type="a(ut)" direction="out"/>
    </method>

    <!--
      Starts the rails that this rail needs, and then this rail. Returns once the rail has
      power-good and is at its requested voltage. If the start fails, the daemon turns off the rails
      that the call turned on. Idempotent.
    -->
    <method name="Enable"/>

    <!--
      Turns the rail off, together with any other rails on its enable line. The daemon refuses if a
      hold or a running dependant needs one of those rails. Returns after their discharge_time.
      Idempotent.
    -->
    <method name="Disable"/>

    <!--
      Turns off all the rails that need this rail, from the leaves of the power tree up, and then
      this rail. Like a profile, this is one operation: the daemon refuses it if any of the rails
      has a hold, and rolls it back on failure. The caller needs access to each of the rails.
      Returns the rails that were on, in the order in which they went off. Idempotent.
    -->
    <method name="DisableWithDependants">
      <arg name="rails" type="as" direction="out"/>
    </method>

    <!--
      Keeps the rail on and between `min` and `max`, until the caller releases the hold or
      disconnects. 0 means no bound. The daemon rounds both bounds inward to the grid, and replies
      once the rail is on and inside that window. A rail that was off goes off again when its last
      hold ends. If the owner disconnects without Release and the rail is always-on, the daemon
      raises the standing request to the hold's floor.
    -->
    <method name="Hold">
      <arg name="min" type="u" direction="in"/>
      <arg name="max" type="u" direction="in"/>
      <arg name="reason" type="s" direction="in"/>
      <arg name="id" type="t" direction="out"/>
      <arg name="voltage" type="u" direction="out"/>
    </method>

    <!-- Changes the window of the caller's own hold. A failed call leaves the old window. -->
    <method name="UpdateHold">
      <arg name="id" type="t" direction="in"/>
      <arg name="min" type="u" direction="in"/>
      <arg name="max" type="u" direction="in"/>
      <arg name="voltage" type="u" direction="out"/>
    </method>

    <!--
      Ends the caller's own hold. The hold ends even if the call fails because the rail could not
      move or go off afterwards.
    -->
    <method name="Release">
      <arg name="id" type="t" direction="in"/>
    </method>

    <!--
      Like Hold, for a client that reconnects. The caller chooses a key of 1 to 64 characters. If
      the same process already has a hold with that key on the rail, through any connection, the new
      hold replaces it and keeps its id. So the call is safe to retry. The daemon also keeps such a
      hold for 5 s after the message bus has gone, so the rail does not drop if the process
      reconnects within that time.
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
      Ends the hold that the caller's process has with that key, if there is one. The caller needs
      access to the rail. Idempotent.
    -->
    <method name="ReleaseByKey">
      <arg name="key" type="s" direction="in"/>
    </method>

    <!--
      Selects what sets the voltage: "internal" (a code written to the chip) or "external" (the
      resistor divider). The mode changes at the divider's voltage. The daemon refuses "external" if
      that voltage is outside the limits or a hold's window, or if the part has no divider.
    -->
    <method name="SetRegulationMode">
      <arg name="mode" type="s" direction="in"/>
    </method>

    <!--
      Sets the response to a fault: "hiccup" or "latchoff". A TPS56x20 also accepts
      "latchoff-overvoltage" and "latchoff-undervoltage", and a TPS6287x "current-limit". If the
      rail is off, the daemon keeps the setting for the next start.
    -->
    <method name="SetFaultResponse">
      <arg name="response" type="s" direction="in"/>
    </method>

    <!--
      Turns the light-load mode on or off, if the part has one. If the rail is off, the daemon keeps
      the setting for the next start.
    -->
    <method name="SetEcoMode">
      <arg name="on" type="b" direction="in"/>
    </method>

    <!-- Restarts a latched rail, or fails with the reason. Does nothing to a healthy rail. -->
    <method name="ClearFault"/>

    <!--
      Reads the hardware, after waiting for any ramp in progress, and returns the properties. For
      each sensor that answers, the result also has MeasuredVoltage (x, microvolts), MeasuredCurrent
      (x, microamperes) or Temperature (x, millidegrees Celsius).

      Other rails can keep this rail above its request and its holds: coupled rails, and rails that
      it supplies and that have a dropout. RaisedFor (as) then names those rails.
    -->
    <method name="GetStatus">
      <arg name="status" type="a{sv}" direction="out"/>
    </method>

    <!-- The rail's name in the configuration. -->
    <property name="Name" type="s" access="read"/>
    <!-- The part's name, in lower case. -->
    <property name="Chip" type="s" access="read"/>
    <!-- The rail that feeds this one, or empty. -->
    <property name="Supply" type="s" access="read"/>
    <!-- The rails, other than the supply, that must be good before this rail starts. -->
    <property name="After" type="as" access="read"/>
    <!-- Whether the daemon refuses to turn the rail off. -->
    <property name="AlwaysOn" type="b" access="read"/>
    <!--
      What the part and its wiring offer. The possible values are voltage, regulation-mode,
      read-back, enable, power-good, latchoff, eco-mode, thermal, voltage-sensor, current-sensor,
      temperature-sensor, clock (the rail feeds a clock) and kernel (a kernel driver owns the rail,
      and vregd only watches it). A kernel rail may report Thermal from its driver's flags even
      though it lacks the capability "thermal".
    -->
    <property name="Capabilities" type="as" access="read"/>
    <!-- The lower limit, on the chip's grid. -->
    <property name="MinVoltage" type="u" access="read"/>
    <!-- The upper limit, on the chip's grid. -->
    <property name="MaxVoltage" type="u" access="read"/>
    <!--
      The step of the grid, or its widest step if they differ; 0 for a fixed or a kernel rail.
    -->
    <property name="VoltageStep" type="u" access="read"/>
    <!--
      More facts about the rail's wiring. An entry is present only if it applies.
        SharesEnable, SharesPowerGood (as): the other rails on the same line
        FaultFlag (b): the rail has a fault_gpio
        EnabledBy (s), StartsAfter (as), StartDelayUs (t), DischargeTimeUs (t), Dropout (u),
            Variant (s), Bank (u): as in the configuration
        OffAtShutdown (b): on_shutdown is "off"
        PowerStageOnly (b): the supply feeds only the chip's power stage
        CoupledWith (s): the coupled rail
        MinOffset, MaxOffset (i): the bounds on this rail's voltage minus the coupled rail's
        SettlingUpUs, SettlingDownUs (t): the settling_time in each direction
        WarnCurrent, CriticalCurrent (u): the current limits, in microamperes
        Pwm (s): the PWM's chip and channel
        AsleepVoltage (u): the voltage that system suspend forces on the rail
        States (au): the voltages that the select lines offer
        Regulator (s): the kernel's name for the regulator
    -->
    <property name="Wiring" type="a{sv}" access="read"/>
    <!--
      For each clock that the rail feeds: its frequencies in ascending order, each with the minimum
      voltage that it needs.
    -->
    <property name="OperatingPoints" type="a{sa(tu)}" access="read"/>

    <!--
      off, starting, on, fault (out of regulation, but may recover), latched (off until ClearFault)
      or unavailable (a device cannot be reached, so nothing is known). A rail that can be reached
      counts as on if it has no pin that shows otherwise.
    -->
    <property name="State" type="s" access="read"/>
    <!-- The reason for State, as human-readable text. -->
    <property name="StateReason" type="s" access="read"/>
    <!--
      What is amiss with the rail at present. Each entry has a kind, the name of the rail that needs
      attention, and a human-readable message. A program should act on the kind, and ignore kinds
      that it does not know.
        fault: the rail is in fault, and may recover by itself
        needs-clear: the rail may stay in fault until ClearFault
        latched, unavailable: as in State
        start-failed: the rail failed to start, and has been off since
        stuck-on: the rail does not go off
        kernel-off: the rail is always_on, but the kernel has it off
        needs: the rail is down because of the rail that the entry names
        waiting: the rail waits for a delay to pass
        blocked: the rail cannot start, or cannot reach its voltage
        thermal, current: the temperature or the current is too high, or was when the rail failed
        mismatch: the voltage sensor disagrees with Voltage
        sensor: a sensor has failed
        clock: a clock has failed, or does not obey its ceiling
    -->
    <property name="Concerns" type="a(sss)" access="read"/>
    <!-- The voltage that the chip is set to; 0 if the rail is off or the voltage is unknown. -->
    <property name="Voltage" type="u" access="read"/>
    <!--
      The standing request. Until a request is made, this is the voltage at which the daemon found
      the rail, rounded to the grid.
    -->
    <property name="RequestedVoltage" type="u" access="read"/>
    <!-- Who made the standing request and how, as human-readable text; empty if nobody has. -->
    <property name="RequestedBy" type="s" access="read"/>
    <!--
      How the daemon knows Voltage: readback (from the chip, the PWM, the select lines or the
      kernel), commanded (written to a chip that cannot be read), assumed, fixed (the resistor
      divider sets the voltage) or unknown.
    -->
    <property name="VoltageSource" type="s" access="read"/>
    <!-- internal, external or unknown. A part that has no divider is always internal. -->
    <property name="RegulationMode" type="s" access="read"/>
    <!-- One of the values that SetFaultResponse accepts, or unknown. -->
    <property name="FaultResponse" type="s" access="read"/>
    <!-- on, off or unknown. -->
    <property name="EcoMode" type="s" access="read"/>
    <!-- For each hold: Id (t), Min (u), Max (u), Reason (s), Uid (u), Pid (u). -->
    <property name="Holds" type="aa{sv}" access="read"/>
    <!--
      How many faults and power-good glitches the rail has had since boot. Those of its supply do
      not count.
    -->
    <property name="FaultCount" type="t" access="read"/>
    <!-- good, bad or unknown. -->
    <property name="PowerGood" type="s" access="read"/>
    <!-- The rail's thermal state: ok, warning, shutdown or unknown. -->
    <property name="Thermal" type="s" access="read"/>
    <!--
      The state of the rail's current, judged by warn_current and critical_current: ok, warning,
      shutdown or unknown.
    -->
    <property name="Load" type="s" access="read"/>
    <!-- The ceiling (maximum frequency) of each clock that the rail feeds; 0 while unknown. -->
    <property name="Clocks" type="a{st}" access="read"/>
    <!-- Who changed the rail last and how, as human-readable text; empty if nobody has. -->
    <property name="LastChange" type="s" access="read"/>
  </interface>
</node>
