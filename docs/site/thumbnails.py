"""A Sphinx extension that puts a grid of the gallery's figures at the top of its page."""

from docutils import nodes
from sphinx.application import Sphinx

GALLERY = "docs/gallery"


def add_thumbnails(app: Sphinx, page: nodes.document) -> None:
    """Link a small copy of each figure to the cell that draws it."""
    if app.env.docname != GALLERY:
        return
    grid = nodes.container(classes=["thumbnails"])
    for number, image in enumerate(list(page.findall(nodes.image)), start=1):
        cell = section = image.parent
        while not isinstance(section, nodes.section):
            cell, section = section, section.parent
        cell["ids"].append(f"figure-{number}")
        caption = nodes.inline(text=section[0].astext())
        link = nodes.reference("", "", image.deepcopy(), caption, refid=f"figure-{number}")
        grid += nodes.paragraph("", "", link)
    top = page.next_node(nodes.section)
    top.insert(top.index(top.next_node(nodes.paragraph)) + 1, grid)


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("doctree-read", add_thumbnails, priority=400)  # before images are collected
    return {"parallel_read_safe": True}
