/** The most sessions that one user can have under `sess_user_key`. Their index must fit one record. */
export const MAX_SESSIONS_PER_USER = 250;
