"""`vregctl`. Start-up time matters on a set-top box, so each command imports only what it needs."""
