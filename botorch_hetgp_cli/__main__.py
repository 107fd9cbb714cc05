"""`python -m botorch_hetgp_cli`."""

from botorch_hetgp_cli.messages import main

main()
