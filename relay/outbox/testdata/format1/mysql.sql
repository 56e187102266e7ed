CREATE TABLE IF NOT EXISTS leasecache_outbox (
    id              BIGINT NOT NULL AUTO_INCREMENT PRIMARY KEY,
    format          INT NOT NULL DEFAULT 1,
    kind            VARCHAR(16) NOT NULL DEFAULT 'key',
    name            MEDIUMBLOB NOT NULL,
    receipt         BIGINT,
    recorded_ms     BIGINT NOT NULL DEFAULT (TIMESTAMPDIFF(MICROSECOND, '1970-01-01', UTC_TIMESTAMP(3)) DIV 1000),
    repeat_after_ms BIGINT NOT NULL DEFAULT 0,
    repeat_at_ms    BIGINT NOT NULL DEFAULT 0,
    error           TEXT
) ENGINE = InnoDB;
INSERT INTO leasecache_outbox (name) VALUES ('user:1');
INSERT INTO leasecache_outbox (format, kind, name, receipt, recorded_ms, repeat_after_ms, repeat_at_ms, error) VALUES
    (1, 'group', 'tenant:7', 41, 1700000000000, 0, 0, NULL),
    (1, 'key', 'tagged never', 42, 1700000000000, 1, 0, NULL),
    (1, 'key', 'tagged once', 43, 1700000000000, 5000, 1700000005000, NULL),
    (1, 'key', 'set aside', 44, 1700000000000, 0, 0, 'wrong type');
