"""What follows from a site alone is worked out once."""

import weakref
from collections.abc import Callable
from functools import wraps
from typing import TypeVar

from dispatch.site.schema import Site

T = TypeVar("T")


def per_site(derive: Callable[[Site], T]) -> Callable[[Site], T]:
    """Like `functools.cache`, for sites, which cannot be hashed. Results must not hold the site."""
    results: dict[int, T] = {}

    @wraps(derive)
    def cached(site: Site) -> T:
        if id(site) not in results:
            results[id(site)] = derive(site)
            weakref.finalize(site, results.pop, id(site), None)
        return results[id(site)]

    return cached
