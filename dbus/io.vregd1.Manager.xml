<!DOCTYPE node PUBLIC "-//freedesktop//DTD D-BUS Object Introspection 1.0//EN"
  "http://www.freedesktop.org/standards/dbus/1.0/introspect.dtd">
<node>
  <!--
    The whole board, at /io/vregd1 under the bus name io.vregd1. The same object implements
    org.freedesktop.DBus.ObjectManager, which lists the rails and announces the rails that a reload
    adds or removes.
  -->
  <interface name="io.vregd1.Manager">
    <!-- Returns the name and object path of each rail, in power-up order. -->
    <method name="ListRails">
      <arg name="rails" type="a(so)" direction="out"/>
    </method>

    <!-- Returns the object path of a rail, or fails with NotFound. -->
    <method name="GetRail">
      <arg name="name" type="s" direction="in"/>
      <arg name="path" type="o" direction="out"/>
    </method>

    <!--
      Changes several rails as one operation. The daemon checks the whole profile before the first
      write, applies it in dependency order, and rolls it back on failure. A profile sets standing
      requests, so holds still apply. If a later call changes one of the same rails, the later call
      wins, even if it is answered first. The caller needs access to each rail that the profile
      names.
    -->
    <method name="ApplyProfile">
      <arg name="name" type="s" direction="in"/>
    </method>

    <!--
      A dry run of ApplyProfile, which reads no hardware. It fails if ApplyProfile would be refused,
      except that anyone may call it.

      Each move is a rail, an action, and the voltages before and after (or 0). The actions are off,
      on, ramp, eco-on, eco-off and request. "request" means that the rail is off, and keeps the
      voltage for its next start. The list includes rails that the profile does not name, if they
      would change as a result.

      The moves are listed in dependency order. In a real run, rails that do not depend on each
      other move in parallel, and coupled rails take turns.
    -->
    <method name="PlanProfile">
      <arg name="name" type="s" direction="in"/>
      <arg name="moves" type="a(ssuu)" direction="out"/>
    </method>

    <!--
      Reads the configuration again, and applies it without moving an existing rail. After
      InvalidConfig, the running configuration is unchanged. Only root and the daemon's own user may
      call this.
    -->
    <method name="Reload"/>

    <!--
      With true, applies sleep_profile. With false, checks every chip again and restores the state
      from before the sleep. In both cases the daemon handles every rail that it can, and then fails
      the call if any rail did not reach its state. Only root and the daemon's own user may call
      this.
    -->
    <method name="PrepareForSleep">
      <arg name="start" type="b" direction="in"/>
    </method>

    <!--
      Applies each rail's on_shutdown, after which the daemon refuses all changes. The call fails if
      any rail did not reach its state. Under systemd the daemon does this without being called.
      Only root and the daemon's own user may call this.
    -->
    <method name="PrepareForShutdown"/>

    <!--
      Returns the stored events whose serial is above `after`, oldest first. The fields are those of
      the signal Event. The history includes events from earlier runs of the daemon in this boot.
    -->
    <method name="GetEvents">
      <arg name="after" type="t" direction="in"/>
      <arg name="events" type="a(ttsssa{sv})" direction="out"/>
    </method>

    <!-- Like GetEvents, but returns only the last `count` events, which costs the daemon less. -->
    <method name="GetLatestEvents">
      <arg name="count" type="u" direction="in"/>
      <arg name="events" type="a(ttsssa{sv})" direction="out"/>
    </method>

    <!--
      Returns the stored samples, oldest first, including those from earlier runs of the daemon in
      this boot. A sample is a time (CLOCK_MONOTONIC in microseconds), a rail, a signal and a value.
      A rail has only the signals that it is wired for:
        "voltage": the commanded microvolts, or 0 while the rail is off
        "enable", "power_good", "fault_flag" and "fault": 1 or 0
        "ceiling:NAME": the ceiling of the clock NAME, in hertz
      The value -1 means unknown. For example, the voltage is unknown while a rail discharges.
    -->
    <method name="GetTrace">
      <arg name="samples" type="a(tssx)" direction="out"/>
    </method>

    <!--
      Returns the hold that made one of the caller's own calls fail with Conflict: Rail (s), Id (t),
      Min (u), Max (u), Reason (s), Uid (u) and Pid (u). `serial` is the message serial of the
      failed call, or 0 for the caller's latest Conflict. The result is empty if the cause was not a
      hold. The daemon remembers the last 256 conflicts of each client.
    -->
    <method name="GetConflict">
      <arg name="serial" type="u" direction="in"/>
      <arg name="holder" type="a{sv}" direction="out"/>
    </method>

    <!--
      Reports something that an operator would want to know. Serials increase, even across restarts
      of the daemon, but are not consecutive. `time` is CLOCK_REALTIME in microseconds. `rail` is
      empty if the event concerns the whole board. A program should act on `kind`, and ignore kinds
      that it does not know. docs/dbus.md lists the kinds, and the keys of `details`.
    -->
    <signal name="Event">
      <arg name="serial" type="t"/>
      <arg name="time" type="t"/>
      <arg name="rail" type="s"/>
      <arg name="kind" type="s"/>
      <arg name="message" type="s"/>
      <arg name="details" type="a{sv}"/>
    </signal>

    <!-- The daemon's version. -->
    <property name="Version" type="s" access="read"/>
    <!-- Whether the chips are simulated. -->
    <property name="Simulated" type="b" access="read"/>
    <!-- The names of the profiles. -->
    <property name="Profiles" type="as" access="read"/>
    <!--
      The profile that was applied last, or empty if the standing requests no longer match it.
    -->
    <property name="ActiveProfile" type="s" access="read"/>
  </interface>
</node>
