-- A store of format 2. Every later version must open this, so it is never edited.
PRAGMA application_id = 1464287572;
PRAGMA user_version = 2;
BEGIN TRANSACTION;
CREATE TABLE counters (serial INTEGER NOT NULL, queued INTEGER NOT NULL, samples INTEGER NOT NULL);
INSERT INTO "counters" VALUES(7,3,1);
CREATE TABLE cursors (
    device TEXT NOT NULL,
    archive TEXT NOT NULL,
    state TEXT NOT NULL,
    caught_up INTEGER NOT NULL,
    PRIMARY KEY (device, archive)
) WITHOUT ROWID;
INSERT INTO "cursors" VALUES('m1','daily','{"anchor":null,"tip":null,"caught_up":false,"emptied":false,"queue":{"stored":[],"lost":0,"waiting":0,"gone":null,"asked":false,"confirmed":false,"strikes":0}}',0);
INSERT INTO "cursors" VALUES('m1','hourly','{"anchor":{"id":"pad/m1/hourly/1/65e71750","sequence":1,"time":1709643600.0,"closed":true,"raw":"5a00000000000e1000000e104284e0e54278d60d43125fcb427324ff4404fb4842211d98000165e71750","stamp":"65e71750"},"tip":{"id":"pad/m1/hourly/2/65e72560","sequence":2,"time":1709647200.0,"closed":false,"raw":"5a000000000001ca000001ca41069c9340fc14e841944889426f2f0744054db8421f3c02000265e72560","stamp":"65e72560"},"caught_up":true,"emptied":false,"queue":{"stored":[],"lost":0,"waiting":0,"gone":null,"asked":false,"confirmed":false,"strikes":0}}',3);
INSERT INTO "cursors" VALUES('m2','events','{"anchor":{"id":"pad/m2/events/3c6aeac8f78cf442","sequence":1,"time":1709647653.0,"closed":true,"raw":"02081c2048096f4046eea000000000003f800000","stamp":"46eea00048096f40"},"tip":null,"caught_up":true,"emptied":false,"queue":{"stored":["3c6aeac8f78cf442"],"lost":0,"waiting":1,"gone":null,"asked":false,"confirmed":false,"strikes":0}}',1);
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
, origin TEXT NOT NULL DEFAULT '', retracted INTEGER NOT NULL DEFAULT 0, checksum INTEGER);
INSERT INTO "entries" VALUES(1,'m2','events','pad/m2/events/3c6aeac8f78cf442',1709647653.0,0,2,2,'{"id":"pad/m2/events/3c6aeac8f78cf442","time":"2024-03-05T14:07:33Z","local_time":"2024-03-05T14:07:33","sequence":1,"closed":true,"fields":{"type_mask":520,"register":7200,"old":0.0,"new":1.0,"types":["operator_change","operator_entry"],"description":"Methane in the gas of well 1"},"raw":"02081c2048096f4046eea000000000003f800000"}','',0,3152018525);
INSERT INTO "entries" VALUES(2,'m1','hourly','pad/m1/hourly/1/65e71750',1709643600.0,0,3,NULL,'{"id":"pad/m1/hourly/1/65e71750","time":"2024-03-05T13:00:00Z","local_time":"2024-03-05T13:00:00","sequence":1,"closed":true,"fields":{"differential_pressure":40.2789,"static_pressure":531.9263,"temperature":60.78613,"extension":146.37419,"volume":62.209034,"energy":66.43925,"flow_seconds":3600,"period_seconds":3600,"alarm_bits":0,"verification":90,"alarms":[]},"raw":"5a00000000000e1000000e104284e0e54278d60d43125fcb427324ff4404fb4842211d98000165e71750","units":{"differential_pressure":"inH2O","static_pressure":"psia","temperature":"degF","volume":"MCF","energy":"MMBTU"},"stamp":"start"}','',0,1836783372);
INSERT INTO "entries" VALUES(3,'m1','hourly','pad/m1/hourly/2/65e72560',1709647200.0,0,4,4,'{"id":"pad/m1/hourly/2/65e72560","time":"2024-03-05T14:00:00Z","local_time":"2024-03-05T14:00:00","sequence":2,"closed":false,"fields":{"differential_pressure":39.8086,"static_pressure":533.21436,"temperature":59.795925,"extension":18.535418,"volume":7.877552,"energy":8.413226,"flow_seconds":458,"period_seconds":458,"alarm_bits":0,"verification":90,"alarms":[]},"raw":"5a000000000001ca000001ca41069c9340fc14e841944889426f2f0744054db8421f3c02000265e72560","units":{"differential_pressure":"inH2O","static_pressure":"psia","temperature":"degF","volume":"MCF","energy":"MMBTU"},"stamp":"start"}','',0,4123804432);
INSERT INTO "entries" VALUES(4,'m1','gaps','5f0c1d2e3a4b4c5d8e9fa0b1c2d3e4f5',1709647653.0,0,5,5,'{"id":"5f0c1d2e3a4b4c5d8e9fa0b1c2d3e4f5","time":"2024-03-05T14:07:33Z","archive":"daily","range":{"after":{"sequence":4,"time":"2024-02-24T14:07:33Z"},"before":{"sequence":12,"time":"2024-03-03T14:07:33Z"}},"count":7,"reason":"overwritten","detail":"the meter overwrote 7 records before they were collected"}','',0,362358052);
INSERT INTO "entries" VALUES(5,'m1','writes','a63536d50a524e80bb5885e8514eeedb',1709647653.0,1,6,NULL,'{"id":"a63536d50a524e80bb5885e8514eeedb","time":"2024-03-05T14:07:33Z","who":"127.0.0.1","point":"orifice_diameter","old":1.25,"new":1.5,"outcome":"pending","detail":""}','',0,1896251058);
CREATE TABLE host_events (
    number INTEGER PRIMARY KEY,
    host TEXT NOT NULL,
    device TEXT NOT NULL,
    id TEXT NOT NULL,
    raw BLOB NOT NULL,
    state TEXT NOT NULL
);
CREATE TABLE named_values (name TEXT PRIMARY KEY, value TEXT NOT NULL) WITHOUT ROWID;
INSERT INTO "named_values" VALUES('example','7');
CREATE TABLE pruned (
    device TEXT NOT NULL,
    topic TEXT NOT NULL,
    entries INTEGER NOT NULL,
    first REAL,
    last REAL,
    PRIMARY KEY (device, topic)
) WITHOUT ROWID;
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
CREATE TABLE samples (number INTEGER PRIMARY KEY, device TEXT NOT NULL, body TEXT NOT NULL);
INSERT INTO "samples" VALUES(7,'m1','{"time":"2024-03-05T14:07:33Z","values":{"static_pressure":512.3},"quality":{},"historical":true}');
CREATE INDEX entries_in_order ON entries (device, topic);
CREATE INDEX entries_by_change ON entries (change);
CREATE INDEX entries_unsettled ON entries (topic, device) WHERE unsettled;
CREATE INDEX entries_queued ON entries (ticket) WHERE ticket IS NOT NULL;
CREATE INDEX entries_delivered ON entries (number) WHERE ticket IS NULL;
CREATE TRIGGER entry_added AFTER INSERT ON entries
    BEGIN UPDATE counters SET queued = queued + (new.ticket IS NOT NULL); END;
CREATE TRIGGER ticket_changed AFTER UPDATE OF ticket ON entries
    BEGIN UPDATE counters SET queued = queued + (new.ticket IS NOT NULL) - (old.ticket IS NOT NULL); END;
CREATE TRIGGER sample_added AFTER INSERT ON samples BEGIN UPDATE counters SET samples = samples + 1; END;
CREATE TRIGGER sample_removed AFTER DELETE ON samples BEGIN UPDATE counters SET samples = samples - 1; END;
CREATE TRIGGER entry_removed AFTER DELETE ON entries
    BEGIN UPDATE counters SET queued = queued - (old.ticket IS NOT NULL); END;
CREATE INDEX entries_by_time ON entries (device, topic, time) WHERE time IS NOT NULL;
CREATE INDEX replaced_by_id ON replaced (id);
CREATE INDEX replaced_by_change ON replaced (change) WHERE change IS NOT NULL;
CREATE INDEX host_events_in_order ON host_events (host, device);
COMMIT;
