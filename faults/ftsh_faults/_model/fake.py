"""Seeded fake data. Every host in it is under a reserved name, so that a test cannot reach a stranger."""

import re
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import date, datetime, tzinfo
from functools import cache
from random import Random

from faker import Faker
from faker.providers import BaseProvider, internet

from ftsh_faults._errors import FaultError, unknown

_TRIES_FOR_EACH = 20
_PRESENT = datetime(2025, 1, 1)
_PRESENT_OF_FUTURE_DATES = datetime(2100, 1, 1)  # so that they stay in the future
_FUTURE_PROVIDERS = ("future_", "credit_card")
_lock = threading.Lock()


class _Reserved(internet.Provider):
    """Names from RFC 2606, and addresses from RFC 5737 and RFC 3849."""

    tlds = ("example",)
    free_email_domains = ("mail.example", "post.example")
    image_placeholder_services = ("https://images.example/{width}x{height}",)

    def ipv4(self, *_: object, **__: object) -> str:
        return f"{self.random_element(('192.0.2', '198.51.100', '203.0.113'))}.{self.random_int(1, 254)}"

    ipv4_public = ipv4_private = ipv4

    def ipv6(self, *_: object, **__: object) -> str:
        return self.hexify("2001:db8::^^^^:^^^^")

    def dga(self, *_: object, **__: object) -> str:
        return self.lexify("????????????.example").lower()


class _Awkward(BaseProvider):
    def awkward_filename(self) -> str:
        """A legal name of a kind that breaks careless scripts."""
        patterns = (
            "{} {}.txt", "{}'s {}.txt", '{} "{}".txt', "-{}-{}", "--{}={}", "{}\n{}.txt", "{}-café-{}-ñ.txt",
            " {}\t{} ", "{}*{}?.[ch]", "${} & {};", "{}\\{}",
        )  # fmt: skip
        return self.random_element(patterns).format(self.generator.word(), self.generator.word())


@cache
def _faker() -> Faker:
    faker = Faker("en_US")
    faker.add_provider(_Reserved)
    faker.add_provider(_Awkward)
    return faker


@cache
def _providers() -> frozenset[str]:
    offered = {name for provider in _faker().get_providers() for name in dir(provider) if not name.startswith("_")}
    return frozenset(name for name in offered if callable(getattr(_faker(), name, None)))


@contextmanager
def _stopped_clock(present: datetime) -> Iterator[None]:
    """Faker counts from the real present, which no seed fixes, and has no way to be told another."""

    class Lenient(type):
        def __instancecheck__(cls, value: object) -> bool:
            return isinstance(value, cls.__mro__[1])

    def now(zone: tzinfo | None = None) -> datetime:
        return present.replace(tzinfo=zone)

    stopped = {
        datetime: Lenient("datetime", (datetime,), {"now": staticmethod(now), "today": staticmethod(now)}),
        date: Lenient("date", (date,), {"today": staticmethod(present.date)}),
    }
    modules = [vars(module) for name, module in list(sys.modules.items()) if name.startswith("faker.providers.")]
    uses = [
        (names, key, value) for names in modules for key, value in names.items() if value is datetime or value is date
    ]
    try:
        for names, key, real in uses:
            names[key] = stopped[real]
        yield
    finally:
        for names, key, real in uses:
            names[key] = real


def fake_values(provider: str, count: int, seed: str) -> list[str]:
    """Different from each other, as far as the provider allows."""
    if provider not in _providers():
        raise unknown("Faker provider", provider, _providers())
    with _lock, _stopped_clock(_PRESENT_OF_FUTURE_DATES if provider.startswith(_FUTURE_PROVIDERS) else _PRESENT):
        _faker().seed_instance(seed)
        found: dict[str, None] = {}
        for _ in range(count * _TRIES_FOR_EACH):
            try:
                value = getattr(_faker(), provider)()
            except Exception as error:
                raise FaultError(f"the Faker provider '{provider}' cannot be used here: {error}") from None
            found[str(value).replace("\0", "")] = None
            if len(found) == count:
                break
    return (list(found) * count)[:count]


def garbage(random: Random) -> str:
    """What a confused server or a wrong file might hold."""
    forms = (
        "{{paragraph}}\n",
        "<html><head><title>{{catch_phrase}}</title></head><body>{{sentence}}</body></html>\n",
        "{{user_name}},{{hostname}},{{pyint}}\n" * 3,
        '{"id": "{{uuid4}}", "message": "{{sentence}}"}\n',
    )
    with _lock:
        _faker().seed_instance(random.getrandbits(64))
        return re.sub(r"\{\{(\w+)\}\}", lambda field: str(_faker().format(field[1])), random.choice(forms))
