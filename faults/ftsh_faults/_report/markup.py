"""Putting a user's text into a page as text."""

import html

from ftsh._internal import printable


def escaped(text: object) -> str:
    return html.escape(printable(str(text)))
