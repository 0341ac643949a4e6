"""Places in one array of working memory, for vectors that each live from one statement to a later one."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(eq=False)
class Block:
    """`size` numbers, written by the statement numbered `first`, and read until `last`."""

    name: str
    size: int
    first: int
    last: int
    offset: int = 0


def place(blocks: list[Block]) -> int:
    """Give each block, in order, the lowest offset that is free while it lives. Returns the memory needed."""
    live: list[Block] = []
    for block in blocks:
        live = sorted((other for other in live if other.last >= block.first), key=lambda other: other.offset)
        block.offset = 0
        for other in live:
            if block.offset + block.size <= other.offset:
                break
            block.offset = other.offset + other.size
        live.append(block)
    return max((block.offset + block.size for block in blocks), default=0)
