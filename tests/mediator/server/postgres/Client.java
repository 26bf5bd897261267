import java.sql.*;
import java.util.TimeZone;

/** Prints what the JDBC driver gets from each URL, with a line of dashes after each. */
public class Client {
    static void show(ResultSet rows, String... names) throws SQLException {
        ResultSetMetaData columns = rows.getMetaData();
        for (int n = 1; names.length == 0 && n <= columns.getColumnCount(); n++) {
            System.out.print(columns.getColumnLabel(n) + ":" + columns.getColumnTypeName(n) + ":"
                + columns.getPrecision(n) + " ");
        }
        while (rows.next()) {
            for (int n = 1; names.length == 0 && n <= columns.getColumnCount(); n++) {
                Object value = rows.getObject(n);
                System.out.print((value instanceof byte[] ? rows.getBytes(n).length : value) + "|");
            }
            for (String name : names) System.out.print(rows.getString(name) + "|");
            System.out.println();
        }
    }

    static void use(Connection connection) throws SQLException {
        show(connection.createStatement().executeQuery("SELECT * FROM kinds WHERE id < 4 ORDER BY id"));
        PreparedStatement prepared = connection.prepareStatement(
            "SELECT id, r, flux, name, seen FROM star WHERE id < ? AND r < ? AND name <> ? AND seen > ? ORDER BY id");
        // From the fifth run on, the driver names the statement and asks for binary values.
        for (int run = 1; run < 8; run++) {
            prepared.setLong(1, run);
            prepared.setDouble(2, 14.55);
            prepared.setString(3, "star 2");
            prepared.setDate(4, Date.valueOf("2005-01-02"));
            show(prepared.executeQuery());
        }
        System.out.println(connection.prepareStatement("SELECT 1 FROM star WHERE r < ?")
            .getParameterMetaData().getParameterTypeName(1));

        connection.setAutoCommit(false);
        connection.setReadOnly(true);
        Statement paged = connection.createStatement();
        paged.setFetchSize(3000);
        long sum = 0;
        for (ResultSet rows = paged.executeQuery("SELECT id, name FROM star"); rows.next(); ) sum += rows.getLong(1);
        System.out.println(sum + " " + connection.getTransactionIsolation() + " " + connection.getSchema());
        try {
            paged.executeQuery("SELECT 1 / n FROM star");
        } catch (SQLException error) {
            System.out.println(error.getSQLState() + " " + error.getMessage());
        }
        connection.rollback();
        System.out.println(connection.isValid(10));

        DatabaseMetaData about = connection.getMetaData();
        show(about.getTables(null, "public", "%", new String[] {"TABLE", "VIEW"}), "TABLE_NAME", "TABLE_TYPE", "REMARKS");
        show(about.getColumns(null, "public", "%i%", "%"), "TABLE_NAME", "COLUMN_NAME", "DATA_TYPE", "TYPE_NAME",
            "COLUMN_SIZE", "DECIMAL_DIGITS", "IS_NULLABLE", "COLUMN_DEF", "IS_AUTOINCREMENT");
        show(about.getPrimaryKeys(null, "public", "star"), "COLUMN_NAME", "KEY_SEQ", "PK_NAME");
        show(about.getImportedKeys(null, "public", "star"), "PKTABLE_NAME", "FKCOLUMN_NAME", "DELETE_RULE", "FK_NAME");
        show(about.getIndexInfo(null, "public", "star", false, true), "INDEX_NAME", "COLUMN_NAME", "ASC_OR_DESC");
        show(about.getSchemas(null, "deep"), "TABLE_SCHEM");
    }

    public static void main(String[] urls) throws SQLException {
        TimeZone.setDefault(TimeZone.getTimeZone("America/Chicago"));
        for (String url : urls) {
            try (Connection connection = DriverManager.getConnection(url, "postgres", "")) {
                use(connection);
            }
            System.out.println("-----");
        }
    }
}
