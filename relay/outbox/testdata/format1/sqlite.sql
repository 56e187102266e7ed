CREATE TABLE IF NOT EXISTS leasecache_outbox (
    id              INTEGER PRIMARY KEY AUTOINCREMENT,
    format          INTEGER NOT NULL DEFAULT 1,
    kind            TEXT NOT NULL DEFAULT 'key',
    name            ANY NOT NULL,
    receipt         INTEGER,
    recorded_ms     INTEGER NOT NULL DEFAULT (CAST((julianday('now') - 2440587.5) * 86400000 AS INTEGER)),
    repeat_after_ms INTEGER NOT NULL DEFAULT 0,
    repeat_at_ms    INTEGER NOT NULL DEFAULT 0,
    error           TEXT
) STRICT;
INSERT INTO leasecache_outbox (name) VALUES ('user:1');
INSERT INTO leasecache_outbox (format, kind, name, receipt, recorded_ms, repeat_after_ms, repeat_at_ms, error) VALUES
    (1, 'group', 'tenant:7', 41, 1700000000000, 0, 0, NULL),
    (1, 'key', 'tagged never', 42, 1700000000000, 1, 0, NULL),
    (1, 'key', 'tagged once', 43, 1700000000000, 5000, 1700000005000, NULL),
    (1, 'key', 'set aside', 44, 1700000000000, 0, 0, 'wrong type');
