"""Questions that need no training: sweeps, the figures of the paper, and replays of a trace."""
