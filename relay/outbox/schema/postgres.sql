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
