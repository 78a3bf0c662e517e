"""What every service needs in order to run: the loop, timers, logs, metrics and health checks."""
