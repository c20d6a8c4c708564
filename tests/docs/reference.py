"""Write the generated parts of the reference: python -m tests.docs.reference"""

import inspect
import re
import tempfile
import typing
from pathlib import Path

import typer.main

import merge_service
from merge_service.cli import app
from merge_service.client import Client
from merge_service.store.home import Home

DOCS = Path(__file__).parents[2] / "docs"
PARTS = re.compile(r"(<!-- generated: ([\w ]+) -->\n).*?(<!-- end -->)", re.DOTALL)
COMMANDS = typer.main.get_command(app).commands


def command(name):
    usage, rows = [f"merge-service {name}"], []
    hints = typing.get_type_hints(inspect.unwrap(COMMANDS[name].callback))
    for parameter in COMMANDS[name].params:
        is_option = parameter.param_type_name == "option"
        word = parameter.opts[0] if is_option else parameter.name.upper()
        if is_option and not parameter.is_flag:
            word += f" {parameter.metavar or _placeholder(hints[parameter.name])}"
        word += "..." * (parameter.nargs == -1)
        if parameter.required or not is_option:
            usage.append(word if parameter.required else f"[{word}]")
        notes = [parameter.help]
        if parameter.default not in (None, False, 0) and not callable(parameter.default):
            notes.append(f"Default: `{parameter.default}`.")
        if parameter.envvar:
            notes.append(f"Or set `{parameter.envvar}`.")
        rows.append(f"| `{word}` | {' '.join(notes)} |\n")
    table = "\n| Argument | Meaning |\n|---|---|\n" + "".join(rows) if rows else ""
    return f"### {name}\n\n`{' '.join(usage)}`\n\n{COMMANDS[name].help}\n{table}"


def _placeholder(hint):
    choices = "/".join(re.findall(r"'(\w+)'", str(hint).partition("Literal")[2]))
    return choices or ("PATH" if "Path" in str(hint) else "N" if "int" in str(hint) else "TEXT")


def routes():
    from merge_service.api import create_app
    from merge_service.service.coordinator import Coordinator

    with tempfile.TemporaryDirectory() as folder, Home(Path(folder)) as home:
        schema = create_app(Coordinator(home), "token").openapi()
    rows = []
    for path, methods in schema["paths"].items():
        for method, route in methods.items():
            taken = [each["name"] for each in route.get("parameters", []) if each["in"] != "path"]
            body = route.get("requestBody", {}).get("content", {}).get("application/json", {})
            for name in re.findall(r"schemas/(\w+Request|Resumption|Grid)", str(body)):
                taken += schema["components"]["schemas"][name]["properties"]
            takes = ", ".join(f"`{name}`" for name in taken)
            short = path.replace("/v1/jobs/{id}/", ".../")
            rows.append(
                f"| `{method.upper()} {short}` | {_summary(route['description'])} | {takes} |\n"
            )
    return "| Route (`...` is `/v1/jobs/{id}`) | Does | Takes |\n|---|---|---|\n" + "".join(rows)


def client():
    methods = (each for name, each in vars(Client).items() if callable(each) and name[0] != "_")
    rows = (f"| `{_call(each)}` | {_summary(inspect.getdoc(each))} |\n" for each in methods)
    return "| Method | Does |\n|---|---|\n" + "".join(rows)


def optimize():
    return f"`{_call(merge_service.optimize)}`\n\n{inspect.getdoc(merge_service.optimize)}\n"


def _call(function):
    given = inspect.signature(function).parameters.values()
    names = (
        each.name if each.default is each.empty else f"{each.name}={_short(each.default)}"
        for each in given
        if each.name != "self"
    )
    return f"{function.__name__}({', '.join(names)})"


def _short(default):
    return "..." if callable(default) else repr(default)


def _summary(text):
    return " ".join(text.split("\n\n")[0].split())


def renewed(page):
    """Return the page with its generated parts made anew."""

    def part(found):
        makers = {"routes": routes, "client": client, "optimize": optimize}
        texts = [makers[name]() if name in makers else command(name) for name in found[2].split()]
        return "\n".join([found[1], *texts, found[3]])

    return PARTS.sub(part, page.read_text(encoding="utf-8"))


if __name__ == "__main__":
    from workers.cluster.launcher import local_ray

    with local_ray():
        for page in DOCS.glob("*.md"):
            page.write_text(renewed(page), encoding="utf-8")
