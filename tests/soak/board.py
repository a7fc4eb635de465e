"""Where writers tell each other of their latest acknowledged writes, outside the store."""


class Board:
    def __init__(self, folder, name):
        self._folder = folder
        self._draft = folder / f"{name}.draft"

    def post(self, topic, text):
        self._draft.write_text(text)
        self._draft.replace(self._folder / f"{topic}.latest")

    def latest(self, topic):
        file = self._folder / f"{topic}.latest"
        return file.read_text() if file.exists() else None
