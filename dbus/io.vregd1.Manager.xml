<!DOCTYPE node PUBLIC "-//freedesktop//DTD D-BUS Object Introspection 1.0//EN"
  "http://www.freedesktop.org/standards/dbus/1.0/introspect.dtd">
<node>
  <!--
    The board as a whole, at /io/vregd1 under the name io.vregd1. The same object has
    org.freedesktop.DBus.ObjectManager, which lists the rails and announces those that a reload
    adds or removes.
  -->
  <interface name="io.vregd1.Manager">
    <!-- The name and object path of each rail, in power-up order. -->
    <method name="ListRails">
      <arg name="rails" type="a(so)" direction="out"/>
    </method>

    <!-- The object path of a rail, or NotFound. -->
    <method name="GetRail">
      <arg name="name" type="s" direction="in"/>
      <arg name="path" type="o" direction="out"/>
    </method>

    <!--
      Moves several rails as one operation: checked whole before the first write, done in
      dependency order, and rolled back on failure. It sets standing requests, so holds still
      count. What a later call asks of one of its rails counts as newer, even if that call is
      answered first. The caller needs the right to each rail that the profile names.
    -->
    <method name="ApplyProfile">
      <arg name="name" type="s" direction="in"/>
    </method>

    <!--
      ApplyProfile as a dry run, from the daemon's memory. It fails as that would be refused, except
      that it needs no right. Each move is a rail, an action, and the voltages before and after, or
      0. The actions are off, on, ramp, request (the rail is off, and keeps the voltage for its next
      start), eco-on and eco-off. Rails that the profile does not name are included if they would
      follow. The moves are in an order that keeps all dependencies. In the real run, rails that do
      not depend on each other move side by side, and coupled rails take turns.
    -->
    <method name="PlanProfile">
      <arg name="name" type="s" direction="in"/>
      <arg name="moves" type="a(ssuu)" direction="out"/>
    </method>

    <!--
      Reads the configuration again and applies it without moving a rail that was there before.
      InvalidConfig leaves the running configuration whole. For root and the daemon's own user.
    -->
    <method name="Reload"/>

    <!--
      True applies sleep_profile. False checks every chip again and brings the earlier state back.
      Either does all that it can, and then fails if a rail could not follow. For root and the
      daemon's own user.
    -->
    <method name="PrepareForSleep">
      <arg name="start" type="b" direction="in"/>
    </method>

    <!--
      Applies each rail's on_shutdown, and refuses all changes from then on. It fails if a rail
      could not follow. Under systemd the daemon does this by itself. For root and the daemon's own
      user.
    -->
    <method name="PrepareForShutdown"/>

    <!--
      The remembered events whose serial is above `after`, oldest first. See Event. They include
      those of earlier daemons in this boot, and so does GetTrace.
    -->
    <method name="GetEvents">
      <arg name="after" type="t" direction="in"/>
      <arg name="events" type="a(ttsssa{sv})" direction="out"/>
    </method>

    <!-- The same for the last `count` events. It costs the daemon less than asking for all. -->
    <method name="GetLatestEvents">
      <arg name="count" type="u" direction="in"/>
      <arg name="events" type="a(ttsssa{sv})" direction="out"/>
    </method>

    <!--
      The remembered changes, oldest first: CLOCK_MONOTONIC in microseconds, rail, signal, value.
      The signals are "voltage" (commanded microvolts, 0 while off), and "enable", "power_good",
      "fault_flag" and "fault" (1 or 0). -1 means unknown, as the voltage is during a discharge. A
      rail has only the signals that it is wired for, and "ceiling:NAME" (hertz) for each clock.
    -->
    <method name="GetTrace">
      <arg name="samples" type="a(tssx)" direction="out"/>
    </method>

    <!--
      The hold that made one of the caller's own calls fail with Conflict: Rail (s), Id (t), Min (u),
      Max (u), Reason (s), Uid (u) and Pid (u). `serial` is that of the call's message, or 0 for the
      latest Conflict. It is empty if no hold was in the way. The last 256 are remembered.
    -->
    <method name="GetConflict">
      <arg name="serial" type="u" direction="in"/>
      <arg name="holder" type="a{sv}" direction="out"/>
    </method>

    <!--
      Something that an operator would want to know. Serials rise, across restarts of the daemon
      too, but are not consecutive. `time` is CLOCK_REALTIME in microseconds. `rail` is empty for
      an event of the whole board. Programs should go by `kind`, and let new kinds pass.
      docs/dbus.md lists the kinds, and the keys of `details`.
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
    <!-- Whether the chips are models. -->
    <property name="Simulated" type="b" access="read"/>
    <!-- The names of the profiles. -->
    <property name="Profiles" type="as" access="read"/>
    <!-- The profile applied last, for as long as the standing requests match it; else empty. -->
    <property name="ActiveProfile" type="s" access="read"/>
  </interface>
</node>
