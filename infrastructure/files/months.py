"""Month names in the languages of Western Europe, whatever the process's locale."""

_LANGUAGES = (
    "january february march april may june july august september october november december",
    "januar februar märz april mai juni juli august september oktober november dezember",
    "janvier février mars avril mai juin juillet août septembre octobre novembre décembre",
    "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
    "gennaio febbraio marzo aprile maggio giugno luglio agosto settembre ottobre novembre dicembre",
    "janeiro fevereiro março abril maio junho julho agosto setembro outubro novembro dezembro",
    "januari februari maart april mei juni juli augustus september oktober november december",
)


def _names_and_abbreviations() -> dict[str, int]:
    meanings: dict[str, set[int]] = {"mrz": {3}, "mrt": {3}, "maj": {5}}
    for language in _LANGUAGES:
        for month, name in enumerate(language.split(), 1):
            for length in range(3, len(name) + 1):
                meanings.setdefault(name[:length], set()).add(month)
    return {name: months.pop() for name, months in meanings.items() if len(months) == 1}


MONTHS = _names_and_abbreviations()
