<?php
// Opens or starts a session of CodeIgniter 2, in the cookie or in a table.

function signature(string $text, array $config): string {
    if ($config['sess_format'] === 'ci2.2') return hash_hmac('sha1', $text, $config['encryption_key']);
    return $config['sess_encrypt_cookie'] ? '' : md5($text . $config['encryption_key']);
}

function shift(string $bytes, string $key, int $direction): string {
    $noise = sha1($key);
    for ($i = 0; $i < strlen($bytes); $i++) $bytes[$i] = chr(ord($bytes[$i]) + $direction * ord($noise[$i % 40]));
    return $bytes;
}

function send_cookie(array $items, array $config): void {
    $text = serialize($items);
    if ($config['sess_encrypt_cookie']) {
        [$key, $iv] = [md5($config['encryption_key']), random_bytes(32)];
        $text = base64_encode(shift($iv . mcrypt_encrypt('rijndael-256', $key, $text, 'cbc', $iv), $key, 1));
    }
    $expires = empty($config['sess_expire_on_close']) ? time() + $config['sess_expiration'] : 0;
    setcookie($config['sess_cookie_name'], $text . signature($text, $config), $expires, $config['cookie_path'], $config['cookie_domain']);
}

function resume(array $config, ?string $table): ?array {
    $value = $_COOKIE[$config['sess_cookie_name']] ?? '';
    $text = substr($value, 0, strlen($value) - strlen(signature('', $config)));
    if ($text === '' || $text . signature($text, $config) !== $value) return null;
    if ($config['sess_encrypt_cookie']) {
        $key = md5($config['encryption_key']);
        $bytes = shift(base64_decode($text), $key, -1);
        $text = rtrim(mcrypt_decrypt('rijndael-256', $key, substr($bytes, 32), 'cbc', substr($bytes, 0, 32)), "\0");
    }
    $items = unserialize($text);
    if ($config['sess_match_ip'] && $items['ip_address'] !== $config['address']) return null;
    if ($config['sess_match_useragent'] && $items['user_agent'] !== $_SERVER['HTTP_USER_AGENT']) return null;
    if (!$table) return $items;
    $row = query("SELECT user_data FROM $table WHERE session_id = ?", $items['session_id'])->fetch_row();
    return $row ? $items + ($row[0] === '' ? [] : unserialize($row[0])) : null;
}

$table = empty($config['sess_use_database']) ? null : $config['sess_table_name'];
$items = resume($config, $table);
if (!$items) {
    if (isset($_COOKIE[$config['sess_cookie_name']])) setcookie($config['sess_cookie_name'], 'a:0:{}', 1, '/');
    $items = [
        'session_id' => md5(random_bytes(16)), 'ip_address' => $config['address'],
        'user_agent' => $_SERVER['HTTP_USER_AGENT'], 'last_activity' => time() - ($config['clock_offset'] ?? 0),
    ];
    if ($table) query("INSERT INTO $table VALUES (?, ?, ?, ?, '')", ...array_values($items));
    send_cookie($items + ['user_data' => ''], $config);
}

foreach (preg_grep('/^flash:new:/', array_keys($items)) as $key) {
    $items[str_replace(':new:', ':old:', $key)] = $items[$key];
    unset($items[$key]);
    $builtIns = array_slice($items, 0, 4);
    if ($table) query("UPDATE $table SET user_data = ? WHERE session_id = ?", serialize(array_slice($items, 4)), $items['session_id']);
    send_cookie($table ? $builtIns : $items, $config);
}
