<?php
// A small site for `php -S`, with the sessions of CodeIgniter 2, 3 or 4. Its settings are the JSON
// in the variable SITE, under this package's names.

error_reporting(E_ALL & ~E_DEPRECATED);
mysqli_report(MYSQLI_REPORT_ERROR | MYSQLI_REPORT_STRICT);
ob_start();

$config = json_decode(getenv('SITE'), true) + [
    'sess_cookie_name' => 'ci_session', 'sess_expiration' => 7200, 'sess_match_ip' => false,
    'sess_match_useragent' => true, 'sess_encrypt_cookie' => false, 'sess_id_length' => 32,
    'cookie_path' => '/', 'cookie_domain' => '', 'cookie_samesite' => 'Lax', 'cookie_secure' => false,
    'address' => $_SERVER['REMOTE_ADDR'],
];

function query(string $sql, ...$values) {
    static $db;
    $url = array_map('rawurldecode', parse_url($GLOBALS['config']['database']));
    $db ??= new mysqli($url['host'], $url['user'], $url['pass'] ?? '', substr($url['path'], 1), $url['port'] ?? 3306);
    return $db->execute_query($sql, $values);
}

function redirect(string $target): never {
    header("Location: $target");
    exit;
}

$page = parse_url($_SERVER['REQUEST_URI'], PHP_URL_PATH);
setcookie('csrf_cookie_name', bin2hex(random_bytes(16)), ['path' => '/', 'httponly' => true]);
if ($page === '/plain') exit('No session');
if ($page === '/private') redirect('/gate');
if ($page === '/gate') redirect(isset($_COOKIE['csrf_cookie_name']) ? '/login' : '/plain');
if ($page === '/loop') redirect('/loop');
if ($page === '/away') redirect($_GET['to']);
if ($page === '/cached') {
    setcookie($config['sess_cookie_name'], $_GET['id'], time() + 7200, '/');
    exit;
}
if ($page === '/crowded') {
    setcookie('visitor', bin2hex(random_bytes(16)), ['httponly' => true]);
}

require str_starts_with($config['sess_format'], 'ci2') ? 'site-ci2.php' : 'site-ci3.php';

if ($page === '/crowded') {
    $options = session_get_cookie_params();
    $lifetime = array_shift($options);
    $options['expires'] = time() + $lifetime;
    setcookie(session_name(), '', ['expires' => 1] + $options);
    setcookie(session_name(), session_id(), $options);
}
if ($page === '/regenerate') session_regenerate_id(true);
if ($page === '/logout') session_destroy();
if ($page === '/late') {
    // The whole response leaves now, and the session is saved when the script ends.
    header('Content-Length: 0');
    ob_end_flush();
    flush();
    usleep(800_000);
}
