<?php
// The PHP side of a shared login, built on PHP's own unserialize, hash_hmac, mcrypt and mysqli.
// It takes one JSON request for each line of input, and gives one JSON answer.

error_reporting(E_ALL & ~E_DEPRECATED);
mysqli_report(MYSQLI_REPORT_ERROR | MYSQLI_REPORT_STRICT);

class Cart { public $items = [1]; protected $owner = 'x'; private $secret = 'y'; }
enum Suit { case Hearts; }

const BUILT_IN = ['session_id' => 1, 'ip_address' => 1, 'user_agent' => 1, 'last_activity' => 1];

function swap(array $items, string $from, string $to): array {
    foreach ($items as $key => $item) {
        if (is_string($item) && str_contains($item, $from)) $items[$key] = str_replace($from, $to, $item);
    }
    return $items;
}

function pack_items(array $items): string {
    return serialize(swap($items, '\\', '{{slash}}'));
}

function unpack_items(string $text): array {
    $items = @unserialize(stripslashes($text));
    if (!is_array($items)) throw new Exception('unserialize failed');
    return swap($items, '{{slash}}', '\\');
}

function mac(string $text, array $config): string {
    $key = $config['encryption_key'];
    if ($config['sess_format'] === 'ci2.2') return hash_hmac('sha1', $text, $key);
    return empty($config['sess_encrypt_cookie']) ? md5($text . $key) : '';
}

function noise(string $bytes, string $key, int $sign): string {
    $noise = sha1($key);
    for ($i = 0; $i < strlen($bytes); $i++) $bytes[$i] = chr(ord($bytes[$i]) + $sign * ord($noise[$i % 40]));
    return $bytes;
}

function seal(array $items, array $config): string {
    $text = pack_items($items);
    if (!empty($config['sess_encrypt_cookie'])) {
        [$key, $iv] = [md5($config['encryption_key']), random_bytes(32)];
        $text = base64_encode(noise($iv . mcrypt_encrypt('rijndael-256', $key, $text, 'cbc', $iv), $key, 1));
    }
    return 'ci_session=' . urlencode($text . mac($text, $config));
}

function unseal(string $cookie, array $config): array {
    $value = urldecode(explode('=', $cookie, 2)[1]);
    $isUtf8Site = ($config['charset'] ?? 'UTF-8') === 'UTF-8';
    if (preg_match('/[^\t\n -~\x80-\xff]|%(?!09|0a|0d)[01][0-9a-f]/', $value) || ($isUtf8Site && !preg_match('//u', $value))) {
        throw new Exception('input cleaning would alter the cookie');
    }
    $text = substr($value, 0, strlen($value) - strlen(mac('', $config)));
    if ($text . mac($text, $config) !== $value) throw new Exception('wrong MAC');
    if (!empty($config['sess_encrypt_cookie'])) {
        $key = md5($config['encryption_key']);
        $bytes = noise(base64_decode($text), $key, -1);
        $text = rtrim(mcrypt_decrypt('rijndael-256', $key, substr($bytes, 32), 'cbc', substr($bytes, 0, 32)), "\0");
    }
    return unpack_items($text);
}

/** PostgreSQL, behind the two calls of mysqli that page() makes. */
class Postgres {
    private $db, $result;
    public function __construct(string $url) { $this->db = pg_connect($url); }
    public function execute_query(string $sql, array $values): static {
        $count = 0;
        $numbered = preg_replace_callback('/\?/', function () use (&$count) { return '$' . ++$count; }, $sql);
        $this->result = pg_query_params($this->db, $numbered, $values) ?: throw new Exception(pg_last_error($this->db));
        return $this;
    }
    public function fetch_row(): array|false { return pg_fetch_row($this->result); }
}

function connect(array $config): mysqli|Postgres {
    if (str_starts_with($config['database'], 'postgres')) return new Postgres($config['database']);
    $url = array_map('rawurldecode', parse_url($config['database']));
    parse_str($url['query'] ?? '', $options);
    $db = new mysqli($url['host'], $url['user'], $url['pass'] ?? '', substr($url['path'], 1), $url['port'] ?? 3306);
    $db->set_charset($options['charset'] ?? 'utf8');
    return $db;
}

/** One page view: opens or starts the session, ages flashdata, runs `code` on $s, and saves. */
function page(array $request): array {
    ['config' => $config, 'now' => $now, 'input' => $input] = $request;
    $db = isset($config['database']) ? connect($config) : null;
    $table = $config['sess_table_name'] ?? '';

    if (isset($request['cookie'])) {
        $s = unseal($request['cookie'], $config);
        if ($db) {
            $query = "SELECT user_data FROM $table WHERE session_id = ? AND user_agent = ?";
            $row = $db->execute_query($query, [$s['session_id'], $s['user_agent']])->fetch_row();
            if (!$row) throw new Exception('no row');
            if ($row[0] !== '') $s = array_replace($s, unpack_items($row[0]));
        }
    } else {
        $s = ['session_id' => md5(random_bytes(16)), 'ip_address' => '127.0.0.1', 'user_agent' => '', 'last_activity' => $now];
        $db?->execute_query("INSERT INTO $table VALUES (?, ?, ?, ?, '')", array_values($s));
        $s['user_data'] = '';
    }

    $id = $s['session_id'];
    if ($s['last_activity'] + 300 < $now) [$s['session_id'], $s['last_activity']] = [md5(random_bytes(16)), $now];
    foreach (array_keys($s) as $key) if (strpos($key, ':old:')) unset($s[$key]);
    foreach (array_keys($s) as $key) {
        if (substr_count($key, ':new:') !== 1) continue;
        $s['flash:old:' . explode(':new:', $key)[1]] = $s[$key];
        unset($s[$key]);
    }

    $result = eval($request['code'] . ';');

    $db?->execute_query(
        "UPDATE $table SET session_id = ?, last_activity = ?, user_data = ? WHERE session_id = ?",
        [$s['session_id'], $s['last_activity'], pack_items(array_diff_key($s, BUILT_IN)), $id],
    );
    return ['result' => $result, 'cookie' => seal($db ? array_intersect_key($s, BUILT_IN) : $s, $config)];
}

while ($line = fgets(STDIN)) {
    try {
        echo json_encode(page(json_decode($line, true, 512, JSON_THROW_ON_ERROR)), JSON_THROW_ON_ERROR), "\n";
    } catch (Throwable $error) {
        echo json_encode(['error' => $error->getMessage()]), "\n";
    }
}
