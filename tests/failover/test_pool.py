import asyncio
from contextlib import closing

import pytest

from gateway.database.postgres.pool import Pool


async def test_a_statement_that_was_given_up_cannot_land_later(postgres):
    url = postgres.new_database()
    with closing(Pool(url, 2)) as pool:
        await pool.fetch("CREATE TABLE notes (text text)")
        async with pool.connection() as blocker:
            await blocker.execute("SELECT pg_advisory_lock(1)")
            # It swallows the cancellation, which a broken network would not deliver either.
            late = """DO $$ BEGIN LOOP
                BEGIN PERFORM pg_advisory_lock(1); EXIT; EXCEPTION WHEN query_canceled THEN END;
                END LOOP; INSERT INTO notes VALUES ('late'); END $$"""
            with pytest.raises(TimeoutError):
                await asyncio.wait_for(pool.fetch(late), 1)
            await pool.fetch("INSERT INTO notes VALUES ('correction')")
            await blocker.execute("SELECT pg_advisory_unlock(1); SELECT pg_advisory_lock(1)")
    assert postgres.sql("SELECT * FROM notes", url) == "correction"
