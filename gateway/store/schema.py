"""The store's tables, and the way from each format version to the next."""

import sqlite3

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

MIGRATIONS = [_VERSION_1]
"""Script n takes a store from format n to n + 1. A released script is never edited: add another."""


def version_of(connection: sqlite3.Connection) -> int:
    return int(connection.execute("PRAGMA user_version").fetchone()[0])


def migrate(connection: sqlite3.Connection) -> None:
    """Each step commits with its version number, so a power cut leaves one format or the next."""
    for version in range(version_of(connection), len(MIGRATIONS)):
        marks = f"PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {version + 1};"
        connection.executescript(f"BEGIN IMMEDIATE; {MIGRATIONS[version]}; {marks} COMMIT;")
