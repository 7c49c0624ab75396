"""The simulation and data example of Yoshida (2019), run with xqcvx: `python -m paper_replication`."""
