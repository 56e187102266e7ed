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
