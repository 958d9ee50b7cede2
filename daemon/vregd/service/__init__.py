"""The daemon's D-Bus service: translation, access and limits. dbus/*.xml is the contract."""
