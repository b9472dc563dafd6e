"""A link in words, for titles and headings."""

from ehrx_gym import Bernoulli, Link, MarkovHarvest


def link_line(link: Link) -> str:
    """A link in one short line."""
    harvest = link.harvest
    if isinstance(harvest, MarkovHarvest):
        arrivals = f"Markov harvest of {len(harvest.regimes)} regimes"
    elif isinstance(harvest, Bernoulli):
        arrivals = f"harvest {harvest.amount} at rate {harvest.rate:g}"
    else:
        arrivals = f"mean harvest {sum(amount * chance for amount, chance in harvest.items()):.4g}"
    return (
        f"{link.protocol}, K={link.max_attempts}, B={link.battery_capacity}, "
        f"costs {link.sample_cost}/{link.decode_cost}/{link.feedback_cost}, {arrivals}, "
        f"p={link.decode_probability:.4g}"
    )
