"""From a measured trace to a harvest distribution or a channel, and back to see how a policy does on it."""

from ehrx_gym.traces.channel_fit import ChannelFit, fit_channel
from ehrx_gym.traces.fit import Fit, fit_harvest
from ehrx_gym.traces.reader import Trace, TraceWarning, inspect_trace, read_trace
from ehrx_gym.traces.replaying import replay

__all__ = [
    "ChannelFit",
    "Fit",
    "Trace",
    "TraceWarning",
    "fit_channel",
    "fit_harvest",
    "inspect_trace",
    "read_trace",
    "replay",
]
