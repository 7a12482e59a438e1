"""The store's tables, and the way from each format version to the next."""

import sqlite3

from gateway.store import integrity

APPLICATION_ID = 0x57474154  # "WGAT"

_VERSION_1 = """
-- Records, gaps and writes. Records are collected oldest first, so `number` is the meter's own order,
-- whatever its clock did. An entry is in the outbox while it has a ticket.
CREATE TABLE entries (
    number INTEGER PRIMARY KEY,
    device TEXT NOT NULL,
    topic TEXT NOT NULL,
    id TEXT NOT NULL UNIQUE,
    time REAL,
    unsettled INTEGER NOT NULL,  -- a write with no outcome, or a flagged record
    change INTEGER NOT NULL,
    ticket INTEGER,
    body TEXT NOT NULL
);
CREATE INDEX entries_in_order ON entries (device, topic);
CREATE INDEX entries_by_change ON entries (change);
CREATE INDEX entries_unsettled ON entries (topic, device) WHERE unsettled;
CREATE INDEX entries_queued ON entries (ticket) WHERE ticket IS NOT NULL;
CREATE INDEX entries_delivered ON entries (number) WHERE ticket IS NULL;

-- `caught_up` is the newest entry at the last time that the meter had nothing more to give.
CREATE TABLE cursors (
    device TEXT NOT NULL,
    archive TEXT NOT NULL,
    state TEXT NOT NULL,
    caught_up INTEGER NOT NULL,
    PRIMARY KEY (device, archive)
) WITHOUT ROWID;

CREATE TABLE samples (number INTEGER PRIMARY KEY, device TEXT NOT NULL, body TEXT NOT NULL);
CREATE TABLE named_values (name TEXT PRIMARY KEY, value TEXT NOT NULL) WITHOUT ROWID;

-- One row. `serial` is the last change number, ticket or sample number given out. The counts are
-- kept by triggers, since counting rows takes longer as the store grows.
CREATE TABLE counters (serial INTEGER NOT NULL, queued INTEGER NOT NULL, samples INTEGER NOT NULL);
INSERT INTO counters VALUES (0, 0, 0);
CREATE TRIGGER entry_added AFTER INSERT ON entries
    BEGIN UPDATE counters SET queued = queued + (new.ticket IS NOT NULL); END;
CREATE TRIGGER ticket_changed AFTER UPDATE OF ticket ON entries
    BEGIN UPDATE counters SET queued = queued + (new.ticket IS NOT NULL) - (old.ticket IS NOT NULL); END;
CREATE TRIGGER sample_added AFTER INSERT ON samples BEGIN UPDATE counters SET samples = samples + 1; END;
CREATE TRIGGER sample_removed AFTER DELETE ON samples BEGIN UPDATE counters SET samples = samples - 1; END;
"""

_VERSION_2 = """
-- `origin` is what a record's decoding took from the meter and the box. A retracted entry keeps its row, to
-- be delivered. Only the newest entries get their checksum here, so that a large store migrates at once and
-- with little free space; the running gateway gives the rest theirs.
ALTER TABLE entries ADD COLUMN origin TEXT NOT NULL DEFAULT '';
ALTER TABLE entries ADD COLUMN retracted INTEGER NOT NULL DEFAULT 0;
ALTER TABLE entries ADD COLUMN checksum INTEGER;
UPDATE entries SET checksum = checksum(CAST(body AS BLOB))
    WHERE number > (SELECT max(number) FROM entries) - 5000;
CREATE INDEX entries_by_time ON entries (device, topic, time) WHERE time IS NOT NULL;
CREATE TRIGGER entry_removed AFTER DELETE ON entries
    BEGIN UPDATE counters SET queued = queued - (old.ticket IS NOT NULL); END;

-- Entries as they were before each correction, for an audit. A record that kept its id but not its time
-- has a `change`, by which a historian that files by time is told to void the old one.
CREATE TABLE replaced (
    number INTEGER PRIMARY KEY,
    device TEXT NOT NULL,
    topic TEXT NOT NULL,
    id TEXT NOT NULL,
    time REAL,
    replaced_at TEXT NOT NULL,
    cause TEXT NOT NULL,
    change INTEGER,
    body TEXT NOT NULL
);
CREATE INDEX replaced_by_id ON replaced (id);
CREATE INDEX replaced_by_change ON replaced (change) WHERE change IS NOT NULL;

-- What the size cap and keep_days have dropped, so that an export can say so.
CREATE TABLE pruned (
    device TEXT NOT NULL,
    topic TEXT NOT NULL,
    entries INTEGER NOT NULL,
    first REAL,
    last REAL,
    PRIMARY KEY (device, topic)
) WITHOUT ROWID;

-- Each host's own event queue. `state` is waiting, given (to the host) or gone (acknowledged by it).
CREATE TABLE host_events (
    number INTEGER PRIMARY KEY,
    host TEXT NOT NULL,
    device TEXT NOT NULL,
    id TEXT NOT NULL,
    raw BLOB NOT NULL,
    state TEXT NOT NULL
);
CREATE INDEX host_events_in_order ON host_events (host, device);
"""

MIGRATIONS = [_VERSION_1, _VERSION_2]
"""Script n takes a store from format n to n + 1. A released script is never edited: add another."""

_FORMAT_1_AS_2 = """
PRAGMA temp_store = MEMORY;
CREATE TEMP VIEW entries AS SELECT *, '' AS origin, 0 AS retracted, NULL AS checksum FROM main.entries;
CREATE TEMP TABLE replaced (number, device, topic, id, time, replaced_at, cause, change, body);
CREATE TEMP TABLE pruned (device, topic, entries, first, last);
"""


def version_of(connection: sqlite3.Connection) -> int:
    return int(connection.execute("PRAGMA user_version").fetchone()[0])


def migrate(connection: sqlite3.Connection) -> None:
    """Each step commits with its version number, so a power cut leaves one format or the next."""
    connection.create_function("checksum", -1, integrity.checksum, deterministic=True)
    for version in range(version_of(connection), len(MIGRATIONS)):
        marks = f"PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {version + 1};"
        connection.executescript(f"BEGIN IMMEDIATE; {MIGRATIONS[version]}; {marks} COMMIT;")


def read_as_current(connection: sqlite3.Connection) -> None:
    """Let a command read an older format without changing the file, which an older gateway may have open."""
    if version_of(connection) == 1:
        connection.executescript(_FORMAT_1_AS_2)
