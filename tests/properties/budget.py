"""How many examples a property tries: a few seeded ones in `make test`, and many fresh ones in `make properties`."""

import os

from hypothesis import HealthCheck, settings

PROFILE = os.environ.get("HYPOTHESIS_PROFILE", "seeded")
SEEDED_EXAMPLES = 25
SEARCH_FACTOR = 8  # a round of the search then takes some minutes, so that half an hour holds several

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=SEEDED_EXAMPLES,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.register_profile(
    "search",
    parent=settings.get_profile("seeded"),
    derandomize=False,
    max_examples=SEARCH_FACTOR * SEEDED_EXAMPLES,
    print_blob=True,
)


def examples(count):
    """Settings for a property that tries `count` examples in `make test`, and proportionally more in a search."""
    return settings(max_examples=count * settings().max_examples // SEEDED_EXAMPLES)
