"""What programs can rely on, found by using Erstwhile as they do, through its public API alone.

Each release's findings are kept in `tests/fixtures/api-N.json`, and today's must include them.
So add to the calls, command lines and links in these modules, and never change or remove one.
"""
