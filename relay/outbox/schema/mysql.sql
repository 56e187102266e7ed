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
