"""The loops over blocks of sparse vectors.

A block is ``(ptr, node, value)`` in compressed rows. ``slot`` has a zero for each node, before and
after each call, and in between one more than the node's place in the vector at hand. No bound is
checked here: :mod:`tgp_top.terms.vectors` checks each matrix once.
"""

import numpy as np
from numpy import ndarray

from tgp_top._host import Arrays, compiled
from tgp_top._loop_parts import fetch_ahead

#: Of a float, so many last bits do not count in a shortlist's order.
DROPPED_BITS = 17
_LEVELS = 1024  # of the other bits, down from the largest possible sum


@compiled
def push(
    block: Arrays,
    matrix: Arrays,
    peak: ndarray,
    tolerance: float,
    slot: ndarray,
    dense: ndarray,
    room: int,
) -> tuple[Arrays, int]:
    """Multiplies each vector by a matrix, and counts the edges followed. At most ``room`` entries
    come out. ``dense`` has a zero for each column.

    A node passes nothing on if its heaviest edge would carry less than ``tolerance`` of all that
    is sent, unless that is near the most that any edge carries.
    """
    ptr, node, value = block
    starts, col, weight = matrix
    out_ptr = np.zeros(len(ptr), np.int64)
    out_node = np.empty(room + 1, np.int64)
    out_value = np.empty(room + 1, np.float32)
    filled = 0
    followed = 0
    for row in range(len(ptr) - 1):
        mass = 0.0
        most = 0.0
        first = filled
        edges = 0
        for s in range(ptr[row], ptr[row + 1]):
            i = node[s]
            edges += starts[i + 1] - starts[i]
            if tolerance > 0:
                mass += abs(value[s]) * peak[i] * (starts[i + 1] - starts[i])
                most = max(most, abs(value[s]) * peak[i])
        # With that many edges, it costs less to look at all nodes afterwards than to list some.
        bar = min(tolerance * mass, most / 4)
        everywhere = 2 * edges > len(dense)
        for s in range(ptr[row], ptr[row + 1]):
            i = node[s]
            sent = value[s]
            fetch_ahead(matrix, node, s)
            if tolerance > 0 and abs(sent) * peak[i] <= bar:
                continue
            followed += starts[i + 1] - starts[i]
            if everywhere:
                for e in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
                    dense[np.uint64(col[e])] += sent * weight[e]
                continue
            for e in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
                # With no branch on whether the node is new, which could not be predicted.
                j = np.uint64(col[e])
                new = slot[j] == 0
                out_node[np.uint64(filled)] = j
                out_value[np.uint64(filled)] = 0
                filled += new
                slot[j] = place = slot[j] + new * (filled - first)
                out_value[np.uint64(first + place - 1)] += sent * weight[e]
        for s in range(first, filled):
            slot[out_node[s]] = 0
        for k in range(np.uint64(len(dense) if everywhere else 0)):
            out_node[np.uint64(filled)] = k
            out_value[np.uint64(filled)] = dense[k]
            filled += dense[k] != 0
            dense[k] = 0
        out_ptr[row + 1] = filled
    return (out_ptr, out_node[:filled], out_value[:filled]), followed


@compiled
def series(
    block: Arrays,
    matrix: Arrays,
    peak: ndarray,
    highest: float,
    coefficients: ndarray,
    tolerance: float,
    slot: ndarray,
    scratch: Arrays,
    room: int,
    limit: float,
) -> tuple[Arrays, int]:
    """As :func:`push`, for a Chebyshev series in the matrix, by Clenshaw's recurrence.

    It gives up, with a count of -1, past ``room`` entries or ``limit`` edges.
    """
    ptr, node, value = block
    starts, col, weight = matrix
    seen, newer, older = scratch
    out_ptr = np.zeros(len(ptr), np.int64)
    out_node = np.empty(room, np.int64)
    out_value = np.empty(room, np.float32)
    filled = 0
    followed = 0
    gain = 0.0
    for k in range(1, len(coefficients)):
        gain += abs(coefficients[k])
    for row in range(len(ptr) - 1):
        count = 0
        mass = 0.0
        most = 0.0
        for e in range(ptr[row], ptr[row + 1]):
            i = node[e]
            seen[count] = i
            newer[count] = 0
            older[count] = 0
            count += 1
            slot[i] = count
            mass += abs(value[e]) * peak[i] * (starts[i + 1] - starts[i])
            most = max(most, abs(value[e]) * peak[i])
        bar = gain * min(tolerance * mass, most / 4)
        for k in range(len(coefficients) - 1, -1, -1):
            for s in range(count):
                older[s] = -older[s]
            for s in range(ptr[row + 1] - ptr[row]):
                older[s] += coefficients[k] * value[ptr[row] + s]
            for s in range(count if followed <= limit else 0):
                i = seen[s]
                sent = newer[s] * np.float32(2 if k else 1)
                if abs(sent) * highest <= bar or abs(sent) * peak[i] <= bar:
                    continue
                followed += starts[i + 1] - starts[i]
                for e in range(starts[i], starts[i + 1]):
                    place = slot[col[e]]
                    if place == 0:
                        seen[count] = col[e]
                        newer[count] = 0
                        older[count] = 0
                        count += 1
                        slot[col[e]] = place = count
                    older[place - 1] += sent * weight[e]
            newer, older = older, newer
        fits = filled + count <= room and followed <= limit
        for s in range(count):
            slot[seen[s]] = 0
            if fits and newer[s] != 0:
                out_node[filled] = seen[s]
                out_value[filled] = newer[s]
                filled += 1
        if not fits:
            followed = -1
            break
        out_ptr[row + 1] = filled
    return (out_ptr, out_node[:filled], out_value[:filled]), followed


@compiled
def add(first: Arrays, second: Arrays, slot: ndarray) -> Arrays:
    size = len(first[1]) + len(second[1])
    ptr = np.zeros(len(first[0]), np.int64)
    node = np.empty(size, np.int64)
    value = np.empty(size, np.float32)
    filled = 0
    for row in range(len(ptr) - 1):
        for e in range(first[0][row], first[0][row + 1]):
            node[filled] = first[1][e]
            value[filled] = first[2][e]
            filled += 1
            slot[first[1][e]] = filled
        for e in range(second[0][row], second[0][row + 1]):
            i = second[1][e]
            if slot[i] == 0:
                node[filled] = i
                value[filled] = 0
                filled += 1
                slot[i] = filled
            value[slot[i] - 1] += second[2][e]
        for s in range(ptr[row], filled):
            slot[node[s]] = 0
        ptr[row + 1] = filled
    return ptr, node[:filled], value[:filled]


@compiled
def dots(left: Arrays, cells: ndarray, right: Arrays, matrix: Arrays, dense: ndarray) -> ndarray:
    """``right[c] @ matrix @ left[q]`` for the cells ``cells[q] <= c < cells[q + 1]`` of each
    query. A matrix with no rows stands for the identity. ``dense`` is all zero, as ``slot`` is."""
    ptr, node, value = left
    at, other, share = right
    starts, col, weight = matrix
    out = np.zeros(len(at) - 1, np.float32)
    for row in range(len(ptr) - 1):
        for s in range(ptr[row], ptr[row + 1]):
            dense[np.uint64(node[s])] = value[s]
        for cell in range(cells[row], cells[row + 1] if ptr[row] < ptr[row + 1] else 0):
            total = np.float32(0)
            for s in range(at[cell], at[cell + 1]):
                i = other[s]
                if len(starts) == 0:
                    total += share[s] * dense[i]
                    continue
                fetch_ahead(matrix, other, s)
                inner = np.float32(0)
                for e in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
                    inner += weight[e] * dense[np.uint64(col[e])]
                total += share[s] * inner
            out[cell] = total
        for s in range(ptr[row], ptr[row + 1]):
            dense[np.uint64(node[s])] = 0
    return out


@compiled
def find(ptr: ndarray, node: ndarray, ends: ndarray, wanted: ndarray, slot: ndarray) -> ndarray:
    """The entry of each wanted node in its own row of a block, or -1."""
    places = np.empty(len(wanted), np.int64)
    for row in range(len(ptr) - 1):
        for e in range(ptr[row], ptr[row + 1]):
            slot[node[e]] = e + 1
        for cell in range(ends[row], ends[row + 1]):
            places[cell] = slot[wanted[cell]] - 1
        for e in range(ptr[row], ptr[row + 1]):
            slot[node[e]] = 0
    return places


@compiled
def likeliest(
    retrievers: Arrays,
    weights: ndarray,
    excluded: tuple[ndarray, ndarray],
    allowed: ndarray,
    popular: ndarray,
    reserved: int,
    rough: ndarray,
    seen: ndarray,
    out: ndarray,
) -> None:
    """Fills each row of ``out`` with the open nodes at which the retrievers are largest, each
    over its own peak. The last ``reserved`` places, and any that are left, go to popular nodes.

    ``retrievers`` has a row of ``ptr`` for each. An empty ``allowed`` allows every node. ``rough``
    is all zero, as ``slot`` is.
    """
    ptr, node, value = retrievers
    bits = rough.view(np.int32)
    top = np.float32(weights.sum()).view(np.int32) >> DROPPED_BITS
    starts = np.empty(_LEVELS + 1, np.int32)
    levels = np.empty(len(seen), np.uint16)
    for row in range(len(out)):
        closed = excluded[1][excluded[0][row] : excluded[0][row + 1]]
        rough[closed] = -np.inf
        count = 0
        for retriever in range(len(ptr)):
            entries = range(np.uint64(ptr[retriever, row]), np.uint64(ptr[retriever, row + 1]))
            peak = np.float32(1e-30)
            for e in entries:
                if value[e] > peak and rough[node[e]] >= 0:
                    peak = value[e] if len(allowed) == 0 or allowed[node[e]] else peak
            scale = weights[retriever] / np.sqrt(peak)
            for e in entries:
                i = np.uint64(node[e])
                if value[e] > 1e-30 * peak and (len(allowed) == 0 or allowed[i]):
                    seen[np.uint64(count)] = i
                    count += rough[i] == 0
                    rough[i] += scale * np.sqrt(value[e])

        # A counting sort, which unlike a heap has no branch that could not be predicted.
        starts[:] = 0
        for s in range(count):
            level = top - (bits[np.uint64(seen[s])] >> DROPPED_BITS)
            levels[s] = max(0, min(level, _LEVELS - 1))
            starts[levels[s] + 1] += 1
        for level in range(_LEVELS):
            starts[level + 1] += starts[level]
        filled = min(count, out.shape[1] - reserved)
        for s in range(count):
            place = starts[levels[s]]
            starts[levels[s]] += 1
            rough[np.uint64(seen[s])] = place < filled
            if place < filled:
                out[row, place] = seen[s]
        for i in popular:
            if filled == out.shape[1]:
                break
            if rough[i] == 0:
                out[row, filled] = i
                filled += 1
        rough[out[row, :filled]] = 0
        rough[closed] = 0
