"""A replication of a panel: each unit is a job of its own, and their outcomes are joined into one."""
