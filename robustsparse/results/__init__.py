"""The public classes. Each holds a record, or a live fit that stands in for one."""
