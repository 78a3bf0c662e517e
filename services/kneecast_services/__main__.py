"""`python -m kneecast_services` is the `kneecast` program."""

from kneecast_services.cli.app import main

main()
