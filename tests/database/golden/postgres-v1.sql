CREATE TABLE counts (
  "window_start" timestamp with time zone NOT NULL,
  "window_end" timestamp with time zone NOT NULL,
  "page" text,
  "estimate" bigint,
  "lower" bigint,
  "upper" bigint,
  "exact" boolean,
  "measure" text,
  "level" bigint,
  "final" boolean,
  "key_hash_v1" uuid NOT NULL,
  PRIMARY KEY ("window_start", "window_end", "key_hash_v1")
);
INSERT INTO counts VALUES ('2026-03-02 09:00:00+00', '2026-03-02 10:00:00+00', '/é', 3, 3, 3, true, 'users', 1, true, '0865189cd5233598f05930755b638fb2');
INSERT INTO counts VALUES ('2026-03-02 09:00:00+00', '2026-03-02 10:00:00+00', NULL, 4, 4, 4, true, 'users', 1, true, '3fd62a5dda48dce67aed015c358ec4a6');
INSERT INTO counts VALUES ('2026-03-02 09:00:00+00', '2026-03-02 10:00:00+00', NULL, 6, 6, 6, true, 'users', 0, true, 'f948005ad9fdaa33bca1fc34ed52d322');
