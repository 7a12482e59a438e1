"""Disks that fail: one with no room on it, and one whose writes and syncs fail on demand."""

import _sqlite3
import ctypes
import resource
from contextlib import contextmanager
from ctypes import c_char_p, c_int, c_int64, c_void_p
from functools import partial
from pathlib import Path


@contextmanager
def disk_full():
    """Every write to a file fails, in this whole process."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


class _Vfs(ctypes.Structure):
    _fields_ = (
        ("version", c_int),
        ("file_size", c_int),
        ("longest_path", c_int),
        ("next", c_void_p),
        ("name", c_char_p),
        ("data", c_void_p),
        ("open", c_void_p),
        ("others", c_void_p * 15),
    )


_OPEN = ctypes.CFUNCTYPE(c_int, c_void_p, c_void_p, c_void_p, c_int, c_void_p)
_METHODS = c_void_p * 19
_CALLS = {
    "write": (3, ctypes.CFUNCTYPE(c_int, c_void_p, c_void_p, c_int, c_int64), 778),
    "truncate": (4, ctypes.CFUNCTYPE(c_int, c_void_p, c_int64), 1546),
    "sync": (5, ctypes.CFUNCTYPE(c_int, c_void_p, c_int), 1034),
}
"""Each one's place in `sqlite3_io_methods`, its signature, and its SQLITE_IOERR code."""


class FaultyDisk:
    """SQLite's own file layer with a shim on it, as in SQLite's tests. For connections opened inside `with`.

    `before(kind)` is called ahead of each write, truncation and sync, which fails if it returns True.
    """

    def __init__(self, before):
        self.synced = {}
        """By path: the file as of its last sync, which is all that a power cut is sure to leave."""
        self._before = before
        self._paths, self._tables, self._callbacks = {}, {}, []
        self._library = ctypes.CDLL(getattr(_sqlite3, "__file__", None))
        self._library.sqlite3_vfs_find.restype = ctypes.POINTER(_Vfs)
        self._real = self._library.sqlite3_vfs_find(None)
        self._vfs = _Vfs.from_buffer_copy(self._real.contents)
        self._vfs.name, self._vfs.open = b"faulty", self._pointer(_OPEN(self._open))

    def __enter__(self):
        self._library.sqlite3_vfs_register(ctypes.byref(self._vfs), 1)
        return self

    def __exit__(self, *_):
        self._library.sqlite3_vfs_unregister(ctypes.byref(self._vfs))
        self._library.sqlite3_vfs_register(self._real, 1)

    def _pointer(self, callback):
        self._callbacks.append(callback)
        return ctypes.cast(callback, c_void_p).value

    def _open(self, _, name, file, flags, out):
        result = _OPEN(self._real.contents.open)(self._real, name, file, flags, out)
        methods = c_void_p.from_address(file)
        if name and methods.value:
            self._paths[file] = Path(ctypes.string_at(name).decode())
            if methods.value not in self._tables:
                table = self._tables[methods.value] = _METHODS.from_buffer_copy(
                    _METHODS.from_address(methods.value)
                )
                for kind, (at, signature, code) in _CALLS.items():
                    table[at] = self._pointer(
                        signature(partial(self._call, kind, signature(table[at]), code))
                    )
            methods.value = ctypes.addressof(self._tables[methods.value])
        return result

    def _call(self, kind, real, code, file, *arguments):
        if self._before(kind):
            return code
        if kind != "sync":
            return real(file, *arguments)
        self.synced[self._paths[file]] = self._paths[file].read_bytes()
        return 0
