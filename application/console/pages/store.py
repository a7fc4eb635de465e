"""The store's generations, erasures and seal."""

from erstwhile.console.visit import Page, Visit
from erstwhile.domain.model.times import from_micros

_MOST_ERASURES = 50


def store(visit: Visit) -> Page:
    """Generations and the seal are of every tenant, so a tenant's visitor sees erasures alone."""
    # A request does not say which workspace its record was in.
    erasures = [] if visit.scope.workspace else visit.engine.erasures()
    if visit.is_guest and not visit.scope.tenant:
        erasures = []  # Those of no tenant may have been asked for by any tenant's people.
    elif not visit.scope.everything:
        erasures = [each for each in erasures if (each.tenant or "") == visit.scope.tenant]
    values = {
        "here": "store",
        "erasures": erasures[::-1][:_MOST_ERASURES],
        "total_erasures": len(erasures),
    }
    if visit.scope.everything:
        sealed = visit.browser.sealed()
        values |= {
            "generations": visit.engine.internals.reporter.generations(),
            "position": visit.engine.position(),
            "sealed": sealed,
            "sealed_at": from_micros(sealed.at),
        }
    return Page("store.html", values)
