"""Read a cell that holds a chat, in OpenAI's form or in ShareGPT's."""

from typing import Any, NamedTuple

from workers.tables.cells import Cells, unpacked
from workers.tables.reading import Table, Unreadable

_ROLES = {
    **dict.fromkeys(("system", "developer"), "system"),
    **dict.fromkeys(("user", "human"), "user"),
    **dict.fromkeys(("assistant", "gpt", "chatgpt", "model", "bot"), "assistant"),
}


class Chat(NamedTuple):
    """A chat, cut at the user's turn that the model is to reply to."""

    before: tuple[tuple[str, str], ...]  # each role and text
    question: str
    reply: str  # empty if the chat ends with the question


def read_chat(cells: Cells, table: Table, has_answer_column: bool) -> Chat:
    """Cut a row's chat at its last assistant turn, or at its end if a column has the answer."""
    column = table.task.question
    where = f"'{column}' in {cells.place}"
    messages = unpacked(cells.value(column, "question"))
    if not (isinstance(messages, list) and all(isinstance(each, dict) for each in messages)):
        raise Unreadable(f"has no chat as {where}: it needs a list of turns with role and content.")
    turns = [_turn(message, cells, where) for message in messages]
    roles = [role for role, _ in turns]
    if "system" not in roles and (system := cells.text("system", cells.value("system")).strip()):
        turns, roles = [("system", system), *turns], ["system", *roles]
    reply = ""
    if not has_answer_column or roles[-1:] == ["assistant"]:
        if "assistant" not in roles:
            raise Unreadable(
                f"has no assistant turn as {where}, and so no answer. Add one, or name a column "
                "of answers with `answer:`."
            )
        last = len(roles) - 1 - roles[::-1].index("assistant")
        if turns[last + 1 :]:
            table.warn(
                f"has turns after the last assistant turn, first in {cells.place}: left out."
            )
        turns, reply = turns[:last], turns[last][1]
    if not turns or turns[-1][0] != "user" or not turns[-1][1].strip():
        raise Unreadable(f"has no user's turn just before the answer as {where}: add the question.")
    before = tuple(turn for turn in turns[:-1] if turn[0] != "system" or turn[1].strip())
    if table.task.system and any(role == "system" for role, _ in before):
        table.warn(f"has system turns, first in {cells.place}. They take the place of `system`.")
    return Chat(before, turns[-1][1], reply)


def _turn(message: dict[str, Any], cells: Cells, where: str) -> tuple[str, str]:
    # Parquet gives every turn all keys, with null for those that it lacked.
    given = {key: value for key, value in message.items() if value is not None}
    role, content = given.get("role", given.get("from")), given.get("content", given.get("value"))
    known = _ROLES.get(str(role).strip().lower())
    if given.get("tool_calls") or given.get("function_call"):
        raise Unreadable(
            f"has a tool call as {where}, and only text can be scored: remove the row."
        )
    if known is None or content is None:
        fault = (
            f"the role {role!r:.30}" if role and content is not None else "no role or no content"
        )
        raise Unreadable(
            f"has a turn with {fault} as {where}. Each needs a role (system, user or assistant) "
            "and content, or ShareGPT's from and value."
        )
    if isinstance(content, list):
        parts = [part.get("text") if isinstance(part, dict) else part for part in content]
        if not all(isinstance(part, str) for part in parts):
            raise Unreadable(f"has an image or other media as {where}, and only text is scored.")
        content = "".join(map(str, parts))
    return known, cells.text("content", content)
