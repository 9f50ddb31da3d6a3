<?php
// Starts a session of CodeIgniter 3 or 4, on PHP's own session module. Version 3 replaces an ID that
// has no record, and version 4 takes any ID of the right length.

abstract class Store implements SessionHandlerInterface, SessionIdInterface, SessionUpdateTimestampHandlerInterface {
    protected bool $isFour;
    public function __construct(protected array $config) { $this->isFour = $config['sess_format'] === 'ci4'; }
    abstract protected function exists(string $id): bool;
    public function open($path, $name): bool { return true; }
    public function gc($seconds): int { return 0; }
    public function create_sid(): string { return substr(bin2hex(random_bytes(128)), 0, $this->config['sess_id_length']); }
    public function validateId($id): bool {
        return strlen($id) === $this->config['sess_id_length'] && ($this->isFour || $this->exists($id));
    }
    public function updateTimestamp($id, $data): bool { return $this->write($id, $data); }
    protected function address(string $before = '', string $after = ''): string {
        return $this->config['sess_match_ip'] ? $before . $this->config['address'] . $after : '';
    }
}

class InFiles extends Store {
    private $file;
    private function path($id): string {
        $hash = $this->address() ? md5($this->address()) : '';
        return "{$this->config['sess_save_path']}/{$this->config['sess_cookie_name']}$hash$id";
    }
    protected function exists($id): bool { return is_file($this->path($id)); }
    public function read($id): string|false {
        umask($this->config['umask'] ?? 0077);
        if (!$this->file = @fopen($this->path($id), 'c+')) return false;
        flock($this->file, LOCK_EX);
        return stream_get_contents($this->file);
    }
    public function write($id, $data): bool {
        return ftruncate($this->file, 0) && rewind($this->file) && fwrite($this->file, $data) !== false;
    }
    public function destroy($id): bool { return unlink($this->path($id)); }
    public function close(): bool { return !$this->file || fclose($this->file); }
}

class InDatabase extends Store {
    private string $lock;
    private function id($id): string { return ($this->isFour ? "{$this->config['sess_cookie_name']}:" : '') . $id; }
    private function row($id) {
        $sql = "SELECT data FROM {$this->config['sess_save_path']} WHERE id = ? AND ? IN ('', ip_address)";
        return query($sql, $this->id($id), $this->address())->fetch_row();
    }
    protected function exists($id): bool { return (bool) $this->row($id); }
    public function read($id): string {
        query('DO GET_LOCK(?, 300)', $this->lock = md5($id . $this->address('_')));
        return $this->row($id)[0] ?? '';
    }
    public function write($id, $data): bool {
        $table = $this->config['sess_save_path'];
        if ($this->row($id)) return query("UPDATE $table SET data = ? WHERE id = ?", $data, $this->id($id));
        $now = $this->isFour ? 'NOW()' : 'UNIX_TIMESTAMP()';
        return query("INSERT IGNORE INTO $table VALUES (?, ?, $now, ?)", $this->id($id), $this->config['address'], $data);
    }
    public function destroy($id): bool { return query("DELETE FROM {$this->config['sess_save_path']} WHERE id = ?", $this->id($id)); }
    public function close(): bool { return query('DO RELEASE_LOCK(?)', $this->lock); }
}

class InPostgres extends Store {
    private string $lock;
    private function id($id): string { return ($this->isFour ? "{$this->config['sess_cookie_name']}:" : '') . $id; }
    private function run(string $sql, ...$values) {
        static $db;
        $db ??= pg_connect($this->config['database']);
        return @pg_query_params($db, str_replace('#', $this->config['sess_save_path'], $sql), $values);
    }
    private function row($id) {
        $data = $this->isFour ? "encode(data, 'base64')" : 'data';
        $sql = "SELECT $data FROM # WHERE id = $1" . $this->address(" AND ip_address = '", "'");
        return pg_fetch_row($this->run($sql, $this->id($id)));
    }
    protected function exists($id): bool { return (bool) $this->row($id); }
    public function read($id): string {
        $this->lock = "hashtext('$id')" . $this->address(", hashtext('", "')");
        $this->run("SELECT pg_advisory_lock($this->lock)");
        return base64_decode($this->row($id)[0] ?? '');
    }
    public function write($id, $data): bool {
        [$now, $text] = $this->isFour ? ['now()', '\x' . bin2hex($data)] : [time(), base64_encode($data)];
        return (bool) ($this->row($id)
            ? $this->run('UPDATE # SET data = $2 WHERE id = $1', $this->id($id), $text)
            : $this->run("INSERT INTO # VALUES ($1, $2, $now, $3) ON CONFLICT DO NOTHING", $this->id($id), $this->config['address'], $text));
    }
    public function destroy($id): bool { return (bool) $this->run('DELETE FROM # WHERE id = $1', $this->id($id)); }
    public function close(): bool { return (bool) $this->run("SELECT pg_advisory_unlock($this->lock)"); }
}

class InRedis extends Store {
    private Redis $redis;
    private string $prefix, $lock;
    public function open($path, $name): bool {
        $url = parse_url($this->config['sess_save_path']);
        parse_str($url['query'] ?? '', $options);
        $this->redis = new Redis();
        $this->redis->connect($url['host'], $url['port']);
        if (isset($options['auth'])) $this->redis->auth($options['auth']);
        $this->prefix = ($options['prefix'] ?? 'ci_session:' . ($this->isFour ? "$name:" : '')) . $this->address('', ':');
        return $this->redis->select((int) ($options['database'] ?? 0));
    }
    protected function exists($id): bool { return (bool) $this->redis->exists($this->prefix . $id); }
    public function read($id): string {
        $this->lock = "$this->prefix$id:lock";
        while (!$this->redis->set($this->lock, '1', ['nx', 'ex' => 300])) usleep(2000);
        return $this->redis->get($this->prefix . $id) ?: '';
    }
    public function write($id, $data): bool {
        return $this->redis->set($this->prefix . $id, $data, $this->config['sess_expiration'] ?: 1440);
    }
    public function destroy($id): bool { return $this->redis->del($this->prefix . $id) >= 0; }
    public function close(): bool { return $this->redis->del($this->lock) >= 0; }
}

$class = str_starts_with($config['database'] ?? '', 'postgres') ? 'InPostgres' : "In{$config['sess_driver']}";
session_set_save_handler(new $class($config));
$isStarted = session_start([
    'name' => $config['sess_cookie_name'], 'use_strict_mode' => 1, 'gc_probability' => 0,
    'serialize_handler' => $config['serialize_handler'] ?? 'php',
    'cookie_lifetime' => $config['sess_expiration'], 'cookie_path' => $config['cookie_path'],
    'cookie_domain' => $config['cookie_domain'], 'cookie_samesite' => $config['cookie_samesite'],
    'cookie_secure' => $config['cookie_secure'], 'cookie_httponly' => 1,
]);
if (!$isStarted) exit('No session');

$_SESSION['__ci_last_regenerate'] ??= time();
foreach ($_SESSION['__ci_vars'] ?? [] as $key => $mark) {
    if ($mark === 'new') $_SESSION['__ci_vars'][$key] = 'old';
}
