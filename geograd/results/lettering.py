"""Text in any script, on a figure."""

from __future__ import annotations

from contextlib import suppress
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def make_legible(figure: Figure) -> None:
    """Give each text the installed fonts that its characters need. Those that no font has become question marks."""
    from matplotlib import font_manager
    from matplotlib.text import Text

    def lacking(file: str, characters: set[str]) -> set[str]:
        with suppress(RuntimeError, OSError):  # a damaged font, or one of bitmaps
            font = font_manager.get_font(file)
            return {each for each in characters if not font.get_char_index(ord(each))}
        return characters

    for text in figure.findobj(lambda artist: isinstance(artist, Text) and not artist.get_text().isascii()):
        assert isinstance(text, Text)
        missing = lacking(font_manager.findfont(text.get_fontproperties()), set(text.get_text()) - {"\n"})
        for font in font_manager.fontManager.ttflist:
            # Matplotlib's last resort has a box for every character.
            if missing and "Last Resort" not in font.name and (left := lacking(font.fname, missing)) != missing:
                text.set_fontfamily([*text.get_fontfamily(), font.name])
                missing = left
        text.set_text(text.get_text().translate(dict.fromkeys(map(ord, missing), "?")))
