<!DOCTYPE node PUBLIC "-//freedesktop//DTD D-BUS Object Introspection 1.0//EN"
  "http://www.freedesktop.org/standards/dbus/1.0/introspect.dtd">
<node>
  <!--
    Each rail's object has this interface when the daemon simulates its board. The caller needs
    access to change the rail. docs/simulator.md lists the faults and their arguments.
  -->
  <interface name="io.vregd1.Simulator">
    <!--
      Injects a fault into the simulated chip. The arguments are integers, of any D-Bus type. With
      the argument duration_us, the fault ends by itself after that time.
    -->
    <method name="Inject">
      <arg name="fault" type="s" direction="in"/>
      <arg name="arguments" type="a{sv}" direction="in"/>
    </method>

    <!-- Ends a fault. Does nothing if the fault is not active. -->
    <method name="Remove">
      <arg name="fault" type="s" direction="in"/>
    </method>
  </interface>
</node>
