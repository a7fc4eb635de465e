from django.apps import AppConfig

heard = []


class Project(AppConfig):
    name = "tests.hosts.django"
    label = "project"

    def ready(self):
        from erstwhile.django import engine

        engine.listen(lambda _, record: heard.append((record.id, record.position)))
        engine.cards.on("integrate", name="hear")(lambda card, act: heard.append(card.name))
