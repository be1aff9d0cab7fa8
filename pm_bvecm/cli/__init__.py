"""The ``pm-bvecm`` command.

Start at `main.py`, which lists the commands and handles errors and Ctrl-C. A command takes its
shared flags from `options.py`, gets a panel or a fit from `inputs.py`, and prints through
`output.py`. Heavy imports wait until a command runs, so that help is instant.
"""
