CREATE SCHEMA IF NOT EXISTS kcs;

-- `layout`; `holder`, the reservation of the deployment that lives here; its `roots`; and
-- `rewound`, once a node has seen the database lose a commit.
CREATE TABLE kcs.meta (key text PRIMARY KEY, value bytea NOT NULL);
CREATE TABLE kcs.reservations (id bytea PRIMARY KEY);

-- Room on each page keeps the constant updates from touching the index.
CREATE TABLE kcs.anchors (log integer PRIMARY KEY, value bytea NOT NULL) WITH (fillfactor = 20);
CREATE TABLE kcs.entries (
    log integer, sequence bigint, hash bytea, ciphertext bytea NOT NULL,
    PRIMARY KEY (log, sequence, hash)
);
CREATE TABLE kcs.chunks (LIKE kcs.entries INCLUDING ALL);
CREATE TABLE kcs.secrets (address bytea PRIMARY KEY, wrapped bytea NOT NULL);
CREATE TABLE kcs.replies (
    keep_until bigint, id bytea, ciphertext bytea NOT NULL,
    PRIMARY KEY (keep_until, id)
);

-- Ciphertext does not compress.
ALTER TABLE kcs.entries ALTER ciphertext SET STORAGE EXTERNAL;
ALTER TABLE kcs.chunks ALTER ciphertext SET STORAGE EXTERNAL;
ALTER TABLE kcs.replies ALTER ciphertext SET STORAGE EXTERNAL, SET (toast_tuple_target = 8160);

-- Only a hint of who should hold which shard, so it waits for no disk and no standby.
CREATE UNLOGGED TABLE kcs.nodes (
    id bytea PRIMARY KEY, address text NOT NULL, pid integer NOT NULL,
    since timestamptz NOT NULL, seen timestamptz NOT NULL
);

CREATE FUNCTION kcs.now() RETURNS bigint LANGUAGE sql
AS 'SELECT floor(extract(epoch FROM clock_timestamp()))::bigint';

-- Writes, and so waits for the standbys, unless the caller has had that within this second. A few
-- rows keep nodes from queueing, and bound the sessions that a missing standby can leave waiting.
CREATE TABLE kcs.pulses (slot integer PRIMARY KEY, at bigint NOT NULL);
CREATE FUNCTION kcs.pulse(last bigint) RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE
    this bigint := kcs.now();
BEGIN
    IF this <> last THEN
        INSERT INTO kcs.pulses VALUES (pg_backend_pid() % 8, this)
        ON CONFLICT (slot) DO UPDATE SET at = this;
    END IF;
    RETURN this;
END $$;

-- One commit. Unless it returns `done`, it has changed nothing.
CREATE FUNCTION kcs.write(
    not_before bigint, not_after bigint,
    anchor_logs integer[], expected bytea[], replacements bytea[],
    roots bytea,
    entry_logs integer[], entry_sequences bigint[], entry_hashes bytea[], entry_blobs bytea[],
    chunk_logs integer[], chunk_sequences bigint[], chunk_hashes bytea[], chunk_blobs bytea[],
    secret_addresses bytea[], secret_blobs bytea[], dropped_secrets bytea[],
    reply_times bigint[], reply_ids bytea[], reply_blobs bytea[],
    snapshot_logs integer[], snapshot_sequences bigint[],
    base_logs integer[], base_sequences bigint[]
) RETURNS text LANGUAGE plpgsql AS $$
BEGIN
    -- Always in this order, so that two writers cannot deadlock.
    PERFORM FROM kcs.anchors WHERE log = ANY (anchor_logs) ORDER BY log FOR UPDATE;
    IF cardinality(anchor_logs) <> (
        SELECT count(*) FROM kcs.anchors JOIN unnest(anchor_logs, expected) AS e (log, value)
        USING (log, value)
    ) THEN
        RETURN 'conflict';
    ELSIF kcs.now() < not_before THEN
        RETURN 'early';
    ELSIF kcs.now() > not_after THEN
        RETURN 'late';
    END IF;

    UPDATE kcs.anchors SET value = r.value
    FROM unnest(anchor_logs, replacements) AS r (log, value) WHERE anchors.log = r.log;
    INSERT INTO kcs.entries
    SELECT * FROM unnest(entry_logs, entry_sequences, entry_hashes, entry_blobs);
    INSERT INTO kcs.replies SELECT * FROM unnest(reply_times, reply_ids, reply_blobs);

    IF roots <> '' THEN
        INSERT INTO kcs.meta VALUES ('roots', roots)
        ON CONFLICT (key) DO UPDATE SET value = excluded.value;
    END IF;
    IF cardinality(secret_addresses) + cardinality(dropped_secrets) > 0 THEN
        INSERT INTO kcs.secrets
        SELECT DISTINCT ON (address) * FROM unnest(secret_addresses, secret_blobs) AS s (address, b)
        ON CONFLICT (address) DO UPDATE SET wrapped = excluded.wrapped;
        DELETE FROM kcs.secrets WHERE address = ANY (dropped_secrets);
    END IF;
    IF cardinality(chunk_logs) > 0 THEN
        INSERT INTO kcs.chunks
        SELECT * FROM unnest(chunk_logs, chunk_sequences, chunk_hashes, chunk_blobs);
    END IF;
    FOR i IN 1 .. cardinality(snapshot_logs) LOOP
        DELETE FROM kcs.chunks WHERE log = snapshot_logs[i] AND sequence < snapshot_sequences[i];
    END LOOP;
    FOR i IN 1 .. cardinality(base_logs) LOOP
        DELETE FROM kcs.entries WHERE log = base_logs[i] AND sequence <= base_sequences[i];
    END LOOP;
    RETURN 'done';
END $$;

-- Says that a node is alive, unless `me` is null, and returns all that are.
CREATE FUNCTION kcs.heartbeat(me bytea, my_address text, lease interval)
RETURNS TABLE (node bytea, node_address text, age_ms bigint) LANGUAGE plpgsql AS $$
BEGIN
    IF me IS NOT NULL THEN
        INSERT INTO kcs.nodes VALUES (me, my_address, pg_backend_pid(), now(), now())
        ON CONFLICT (id) DO UPDATE SET pid = excluded.pid, seen = now(), since = CASE
            WHEN nodes.seen > now() - lease AND nodes.pid = excluded.pid THEN nodes.since
            ELSE now() END;
    END IF;
    DELETE FROM kcs.nodes WHERE id IN (
        SELECT id FROM kcs.nodes WHERE seen < now() - 20 * lease FOR UPDATE SKIP LOCKED
    );
    -- A node that falls silent in mid-commit must not keep its anchors locked.
    PERFORM pg_terminate_backend(pid) FROM pg_stat_activity
    WHERE datname = current_database() AND usename = current_user
        AND application_name = 'kcs writer' AND wait_event = 'ClientRead'
        AND backend_xid IS NOT NULL AND state_change < now() - lease;
    RETURN QUERY
    SELECT id, address, (1000 * extract(epoch FROM now() - since))::bigint FROM kcs.nodes
    WHERE seen > now() - lease AND pid IN (SELECT pid FROM pg_stat_activity) ORDER BY id;
END $$;
