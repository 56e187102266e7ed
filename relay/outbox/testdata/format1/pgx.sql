CREATE TABLE IF NOT EXISTS leasecache_outbox (
    id              bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    format          integer NOT NULL DEFAULT 1,
    kind            text NOT NULL DEFAULT 'key',
    name            bytea NOT NULL,
    receipt         bigint,
    recorded_ms     bigint NOT NULL DEFAULT (extract(epoch FROM statement_timestamp()) * 1000)::bigint,
    repeat_after_ms bigint NOT NULL DEFAULT 0,
    repeat_at_ms    bigint NOT NULL DEFAULT 0,
    error           text,
    UNIQUE (receipt, id)
);
INSERT INTO leasecache_outbox (name) VALUES ('user:1');
INSERT INTO leasecache_outbox (format, kind, name, receipt, recorded_ms, repeat_after_ms, repeat_at_ms, error) VALUES
    (1, 'group', 'tenant:7', 41, 1700000000000, 0, 0, NULL),
    (1, 'key', 'tagged never', 42, 1700000000000, 1, 0, NULL),
    (1, 'key', 'tagged once', 43, 1700000000000, 5000, 1700000005000, NULL),
    (1, 'key', 'set aside', 44, 1700000000000, 0, 0, 'wrong type');
