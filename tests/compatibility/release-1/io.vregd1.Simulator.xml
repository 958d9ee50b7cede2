<!DOCTYPE node PUBLIC "-//freedesktop//DTD D-BUS Object Introspection 1.0//EN"
  "http://www.freedesktop.org/standards/dbus/1.0/introspect.dtd">
<node>
  <!--
    On each rail's object, when the daemon simulates its board. The caller needs the right to
    change the rail. docs/simulator.md lists the faults and their arguments.
  -->
  <interface name="io.vregd1.Simulator">
    <!--
      Does a fault to the modelled chip. Arguments are whole numbers, of any D-Bus type. With
      duration_us, the fault ends by itself.
    -->
    <method name="Inject">
      <arg name="fault" type="s" direction="in"/>
      <arg name="arguments" type="a{sv}" direction="in"/>
    </method>

    <!-- Ends a fault, if it is there. -->
    <method name="Remove">
      <arg name="fault" type="s" direction="in"/>
    </method>
  </interface>
</node>
