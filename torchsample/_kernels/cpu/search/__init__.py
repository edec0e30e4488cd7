"""The CPU's exact searches for neighbours. ``dispatch`` chooses one."""
