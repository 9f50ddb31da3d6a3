<?php
// The PHP side of a shared login: PHP's own session codec, on a handler that holds the session's
// lock from read to close. It runs one JSON request's code for each line of input.

error_reporting(E_ALL & ~E_DEPRECATED);
mysqli_report(MYSQLI_REPORT_ERROR | MYSQLI_REPORT_STRICT);
foreach (['use_cookies' => '0', 'cache_limiter' => '', 'lazy_write' => '0', 'gc_probability' => '0'] as $name => $value) {
    ini_set("session.$name", $value);
}

class Cart { public $items = [1]; protected $owner = 'x'; private $secret = 'y'; }
enum Suit { case Hearts; }

abstract class Store implements SessionHandlerInterface {
    public function __construct(protected array $config) {}
    public function open($path, $name): bool { return true; }
    public function gc($seconds): int { return 0; }
    protected function ip(string $before, string $after = ''): string {
        return empty($this->config['sess_match_ip']) ? '' : "{$before}127.0.0.1$after";
    }
}

class InFiles extends Store {
    private $file;
    private function path($id): string {
        return "{$this->config['sess_save_path']}/ci_session" . ($this->ip('') ? md5($this->ip('')) : '') . $id;
    }
    public function read($id): string {
        $this->file = fopen($this->path($id), 'c+');
        chmod($this->path($id), 0600);
        flock($this->file, LOCK_EX);
        return stream_get_contents($this->file);
    }
    public function write($id, $data): bool {
        ftruncate($this->file, 0);
        rewind($this->file);
        fwrite($this->file, $data);
        return touch($this->path($id), $GLOBALS['now']);
    }
    public function destroy($id): bool { return unlink($this->path($id)); }
    public function close(): bool { return fclose($this->file); }
}

class InDatabase extends Store {
    private ?mysqli $db = null;
    private string $lock;
    private bool $hasRow = false;
    private function run(string $sql, ...$values) {
        $url = array_map('rawurldecode', parse_url($this->config['database']));
        if (!$this->db) {
            $this->db = new mysqli($url['host'], $url['user'], $url['pass'] ?? '', substr($url['path'], 1), $url['port'] ?? 3306);
            $this->db->set_charset($this->config['char_set'] ?? 'utf8');
        }
        return $this->db->execute_query(str_replace('#', $this->config['sess_save_path'], $sql), $values);
    }
    private function isFour(): bool { return $this->config['sess_format'] === 'ci4'; }
    private function id($id): string { return ($this->isFour() ? 'ci_session:' : '') . $id; }
    public function read($id): string {
        $this->run('DO GET_LOCK(?, 300)', $this->lock = md5($id . $this->ip('_')));
        $data = $this->run('SELECT data FROM # WHERE id = ?', $this->id($id))->fetch_column();
        $this->hasRow = $data !== false;
        return $data ?: '';
    }
    public function write($id, $data): bool {
        $time = $this->isFour() ? 'FROM_UNIXTIME(?)' : '?';
        // As in CodeIgniter, the data is a string literal, in the connection's character set.
        $text = "'" . $this->db->real_escape_string($data) . "'";
        $time = str_replace('?', $GLOBALS['now'], $time);
        [$table, $key] = [$this->config['sess_save_path'], $this->id($id)];
        return $this->db->query($this->hasRow
            ? "UPDATE $table SET timestamp = $time, data = $text WHERE id = '$key'"
            : "INSERT INTO $table VALUES ('$key', '127.0.0.1', $time, $text)");
    }
    public function destroy($id): bool { return $this->run('DELETE FROM # WHERE id = ?', $this->id($id)); }
    public function close(): bool { return $this->run('DO RELEASE_LOCK(?)', $this->lock); }
}

class InPostgres extends Store {
    private $db;
    private string $lock;
    private bool $hasRow = false;
    private function run(string $sql, ...$values) {
        $this->db ??= pg_connect($this->config['database']);
        return pg_query_params($this->db, str_replace('#', $this->config['sess_save_path'], $sql), $values)
            ?: throw new Exception(pg_last_error($this->db));
    }
    private function isFour(): bool { return $this->config['sess_format'] === 'ci4'; }
    private function id($id): string { return ($this->isFour() ? 'ci_session:' : '') . $id; }
    public function read($id): string {
        $this->lock = "hashtext('$id')" . $this->ip(", hashtext('", "')");
        $this->run("SELECT pg_advisory_lock($this->lock)");
        $data = $this->isFour() ? "encode(data, 'base64')" : 'data';
        $row = pg_fetch_row($this->run("SELECT $data FROM # WHERE id = $1", $this->id($id)));
        $this->hasRow = $row !== false;
        return $row ? base64_decode($row[0], true) : '';
    }
    public function write($id, $data): bool {
        [$time, $text] = $this->isFour() ? ['to_timestamp($2)', '\x' . bin2hex($data)] : ['$2', base64_encode($data)];
        return (bool) $this->run($this->hasRow
            ? "UPDATE # SET timestamp = $time, data = $3 WHERE id = $1"
            : "INSERT INTO # VALUES ($1, '127.0.0.1', $time, $3)", $this->id($id), $GLOBALS['now'], $text);
    }
    public function destroy($id): bool { return (bool) $this->run('DELETE FROM # WHERE id = $1', $this->id($id)); }
    public function close(): bool { return (bool) $this->run("SELECT pg_advisory_unlock($this->lock)"); }
}

class InRedis extends Store {
    private Redis $redis;
    private string $prefix, $lock;
    public function __construct(array $config) {
        parent::__construct($config);
        $url = parse_url($config['sess_save_path']);
        parse_str($url['query'], $query);
        $this->redis = new Redis();
        $this->redis->connect($url['host'], $url['port']);
        $this->redis->select((int) $query['database']);
        $this->prefix = $query['prefix'] . $this->ip('', ':');
    }
    public function read($id): string {
        $this->lock = "$this->prefix$id:lock";
        while (!$this->redis->set($this->lock, '1', ['nx', 'ex' => 300])) usleep(2000);
        return $this->redis->get($this->prefix . $id) ?: '';
    }
    public function write($id, $data): bool { return $this->redis->set($this->prefix . $id, $data, 7200); }
    public function destroy($id): bool { return $this->redis->del($this->prefix . $id) >= 0; }
    public function close(): bool { return $this->redis->del($this->lock) >= 0; }
}

function begin(string $id): void {
    session_id($id);
    if (!session_start()) throw new Exception('PHP cannot decode the record');
    $_SESSION['__ci_last_regenerate'] ??= $GLOBALS['now'];
}

function become(int $uid): void {
    if (!posix_setgid($uid) || !posix_setuid($uid)) throw new Exception('PHP cannot change its user');
}

function change_id(): void {
    $_SESSION['__ci_last_regenerate'] = $GLOBALS['now'];
    session_regenerate_id(false);
}

while ($line = fgets(STDIN)) {
    ['config' => $config, 'now' => $now, 'code' => $code, 'input' => $input] = json_decode($line, true);
    try {
        $class = str_starts_with($config['database'] ?? '', 'postgres') ? 'InPostgres' : "In{$config['sess_driver']}";
        if (!isset($store)) session_set_save_handler($store = new $class($config), false);
        $answer = ['result' => eval("$code;"), 'id' => session_id()];
    } catch (Throwable $error) {
        $answer = ['error' => $error->getMessage()];
    }
    fwrite(STDOUT, json_encode($answer, JSON_INVALID_UTF8_SUBSTITUTE) . "\n");
}
