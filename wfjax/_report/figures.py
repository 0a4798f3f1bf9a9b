"""What every figure shares. Matplotlib is imported only when one is drawn."""

from typing import TYPE_CHECKING, Any

from wfjax._core.optional import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Labels come from users, so a dollar sign or an underscore in one is only a character.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}


def new_axes(**options: Any) -> Any:
    return require("matplotlib.pyplot").subplots(layout="constrained", **options)[1]


def legend(ax: "Axes", handles: list[Any], title: str | None = None) -> None:
    box = ax.legend(handles=handles, title=title, title_fontsize="small", alignment="left")
    for text in box.get_texts():
        text.set(**PLAIN)
