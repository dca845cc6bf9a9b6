"""Sketch bytes now state their id type, which the bytes of release 0.3.0 do not."""

import base64
import zlib


def clear_id_type(cell):
    """Returns a sketch, as bytes or base64, as 0.3.0 wrote it. Other cells are unchanged."""
    if isinstance(cell, str) and cell.startswith("Q1ZNQ"):
        return base64.b64encode(clear_id_type(base64.b64decode(cell))).decode()
    if not isinstance(cell, bytes) or not cell.startswith(b"CVMB"):
        return cell
    assert cell[-4:] == zlib.crc32(cell[:-4]).to_bytes(4, "little")
    body = cell[:4] + bytes([cell[4] & 0x0F]) + cell[5:-4]
    return body + zlib.crc32(body).to_bytes(4, "little")


def clear_id_types(rows):
    return [{name: clear_id_type(cell) for name, cell in row.items()} for row in rows]
