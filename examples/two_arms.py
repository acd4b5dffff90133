"""An A/B test on revenue per user, where nine users in ten spend nothing and a few spend a lot."""

import elkit
from elkit.distributions import Lomax, ZeroInflated


def arms(users=20_000):
    """Simulated revenue. The treatment raises the share of payers from 10% to 13%."""
    control = ZeroInflated(Lomax(2.0), zeros=0.90).sample(users, seed=1)
    treatment = ZeroInflated(Lomax(2.0), zeros=0.87).sample(users, seed=2)
    return 20 * control, 20 * treatment


if __name__ == "__main__":
    control, treatment = arms()
    result = elkit.compare(treatment, control)
    print(result)
    print("\nThe true difference is 0.6, and the true ratio 1.3.")
