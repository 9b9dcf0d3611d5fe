-- Only its own user can end a session. Empty for the service account.
ALTER TABLE smb_sessions ADD COLUMN account text NOT NULL DEFAULT '';
