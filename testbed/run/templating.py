"""The templates of the pages, which may all use the parts and the style of a run's report."""

from functools import cache

import jinja2

from testbed.run.formatting import duration, percent, rate


@cache
def template(name: str, *packages: str) -> jinja2.Template:
    """It, and whatever it includes, is looked for in those packages first."""
    templates = jinja2.Environment(
        loader=jinja2.ChoiceLoader([*map(jinja2.PackageLoader, [*packages, "testbed.run"])]),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters |= {"duration": duration, "percent": percent, "rate": rate, "count": "{:,}".format}
    return templates.get_template(name)
